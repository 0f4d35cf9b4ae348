"""Tables for a model with thousands of parameters, whose derivatives would fill the memory."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import pandas as pd

from lsm.core.chain.dynamics import Dynamics
from lsm.procedures.latent.covariates import as_list
from lsm.procedures.latent.record import FittedModel

P = ParamSpec("P")
_MANY = 3_000  # Parameters.


def is_large(fit: FittedModel) -> bool:
    return fit.information.deferred or fit.parameter_count > _MANY


class WithoutErrors(FittedModel):
    """The same fit, whose tables leave their intervals blank. They then need no derivative."""

    def summary(self, **options: Any) -> pd.DataFrame:
        options["errors"] = False
        return super().summary(**options)


def affordable(fit: FittedModel) -> FittedModel:
    """What to work from when nobody has asked for intervals."""
    return WithoutErrors.of(fit) if is_large(fit) else fit


def one_treatment_at_a_time(table: Callable[P, pd.DataFrame]) -> Callable[P, pd.DataFrame]:
    """For a table that takes the fit first and has the option `treatment`."""

    @wraps(table)
    def wrapped(*args: P.args, **options: P.kwargs) -> pd.DataFrame:
        fit: Any = args[0]
        schema, asked = fit.visits.schema, options.get("treatment")
        labels = [schema.treatments[a] for a in schema.treatment_order]
        labels = labels if asked is None else as_list(asked)
        if isinstance(fit, WithoutErrors) or not is_large(fit) or len(labels) < 2:
            return table(*args, **options)
        call: Any = table
        found = pd.concat([call(*args, **options | {"treatment": each}) for each in labels])
        groups = [name for name in Dynamics(fit.model).groups if name in found]
        return found.sort_values(groups, kind="stable").reset_index(drop=True)

    return wrapped
