"""What is known at a visit before its treatment is chosen (the paper's S)."""

from dataclasses import dataclass
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from lsm.core.panel.sizes import pad, padded_size
from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import InputError, listing


class State(eqx.Module):
    """One visit, as your own basis, policy, regime, value model or utility receives it.

    `state["x"]` is a measure or covariate in its own units, or the position of its label.
    Treatments are in the order of `visits.schema.treatments`.
    """

    belief: Float[Array, "*visits states"]
    features: Float[Array, "*visits features"]  # The measures and covariates, standardised.
    previous: Float[Array, "*visits treatments"]  # One at the last known treatment, if any.
    feasible: Bool[Array, "*visits treatments"]
    columns: dict[str, Array]

    def __getitem__(self, name: str) -> Array:
        if name not in self.columns:
            raise InputError(f"The state has no column {name!r}. It has {listing(self.columns)}.")
        return self.columns[name]

    def replace(self, **changes: Any) -> Self:
        names = "belief", "features", "previous", "feasible", "columns"
        return type(self)(**{name: changes.get(name, getattr(self, name)) for name in names})


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns visits into states, on the scale of the visits that it learned from.

    A blank takes the patient's latest earlier value, or failing that the mean (the commonest
    label, for `columns`).
    """

    mean: np.ndarray
    scale: np.ndarray
    typical: dict[str, float]

    @classmethod
    def learn(cls, visits: Visits) -> Self:
        typical = {}
        for variable in visits.schema.variables:
            values = table.values(visits, variable)
            if not len(values := values[~np.isnan(values)]):
                raise InputError(f"{variable.name!r} is blank throughout. Leave it out.")
            middle = np.bincount(values.astype(int)).argmax() if variable.levels else values.mean()
            typical[variable.name] = float(middle)
        regressors = _regressors(visits)
        varies = np.nanmax(regressors, axis=0) > np.nanmin(regressors, axis=0)
        scale = np.where(varies, np.nanstd(regressors, axis=0), np.inf)
        return cls(np.nanmean(regressors, axis=0), scale, typical)

    def states(self, visits: Visits, belief: np.ndarray, feasible: np.ndarray) -> State:
        """The state at every visit, padded like the panel."""
        size, treatments = padded_size(visits), len(visits.schema.treatments)
        features = (table.carry_forward(visits, _regressors(visits)) - self.mean) / self.scale
        previous = table.previous_treatments(visits)[:, None] == np.arange(treatments)
        columns = {}
        for variable in visits.schema.variables:
            known = table.carry_forward(visits, table.values(visits, variable))
            columns[variable.name] = np.nan_to_num(known, nan=self.typical[variable.name])
        arrays = belief[: len(visits)], np.nan_to_num(features), previous.astype(float), feasible
        # Padding repeats a real visit, so that users' functions see only plausible states.
        rows = pad(np.arange(len(visits)), size)
        padded: list[Any] = [array[rows] for array in arrays]
        return State(*padded, {name: values[rows] for name, values in columns.items()})  # type: ignore[call-arg,misc]


def _regressors(visits: Visits) -> np.ndarray:
    found = [table.numeric_columns(visits, variable) for variable in visits.schema.variables]
    return np.column_stack([np.zeros((len(visits), 0)), *(c for f in found for c in f.values())])
