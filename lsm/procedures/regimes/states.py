"""Any visits as states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from lsm.compiling.memory import aligned
from lsm.core.arrays import AnyArray
from lsm.core.bellman.discounting import time_left
from lsm.core.panel.sizes import pad, padded_size
from lsm.core.regime.state import TIME, TIME_LEFT, Standardiser, State
from lsm.data import formulas
from lsm.data import visits as table
from lsm.data.formulas import require_known_at_decision
from lsm.data.visits import Visits, elapsed
from lsm.errors import InputError, listing
from lsm.findings import Finding
from lsm.procedures.latent.record import FittedModel
from lsm.schema.variables import Schema


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns visits into states, on the scale of the visits that it learned from.

    A blank takes the patient's latest earlier value, or failing that the mean (the commonest
    label, for `columns`).
    """

    mean: np.ndarray
    scale: np.ndarray
    typical: dict[str, float]
    horizon: float | None = None  # With one, a state has the time left.

    @classmethod
    def learn(cls, visits: Visits, horizon: float | None = None) -> Self:
        values, typical = _values(visits), {}
        for variable, column in zip(visits.schema.variables, values.T, strict=True):
            if not len(seen := column[~np.isnan(column)]):
                raise InputError(f"{variable.name!r} is blank throughout. Leave it out.")
            middle = np.bincount(seen.astype(int)).argmax() if variable.levels else seen.mean()
            typical[variable.name] = float(middle)
        learned = Standardiser.learn(visits.schema.variables, values)
        return cls(np.asarray(learned.mean), np.asarray(learned.scale), typical, horizon)

    def standardiser(self, schema: Schema) -> Standardiser:
        return Standardiser(schema.variables, self.mean, self.scale)

    def states(
        self,
        visits: Visits,
        fits: Sequence[FittedModel | None],
        conditions: Mapping[Any, str],
        warnings: list[str],
    ) -> State:
        """With the mean belief of the fits, padded like the panel. No fit means one state."""
        beliefs = [fit.joint_beliefs(visits) for fit in fits if fit]
        joint = np.mean(beliefs, axis=0) if beliefs else np.ones((len(visits), 1, 1))
        filled = fits[0].structure.filled(visits) if fits and fits[0] else visits
        values, previous = _values(filled), table.previous_treatments(visits)
        feasible = _feasible(conditions, visits, joint.sum(axis=1), warnings)
        known = (
            table.carry_forward(visits, values),
            joint.reshape(len(joint), -1),
            previous,
            feasible,
        )
        found = self.standardiser(visits.schema).state(*known, classes=joint.shape[1])
        columns = found.columns
        for name, typical in self.typical.items():
            columns[name] = np.where(np.isnan(columns[name]), typical, columns[name])
        if any(fit and fit.structure.rate_changes for fit in fits):
            columns[TIME] = visits.times()
        if self.horizon is not None:
            columns[TIME_LEFT] = time_left(self.horizon, elapsed(visits))
        # Padding repeats a real visit, so that users' functions see only plausible states.
        rows = pad(np.arange(len(visits)), padded_size(visits))
        return jax.tree.map(lambda leaf: aligned(leaf[rows]), found)


def _values(visits: Visits) -> np.ndarray:
    return np.column_stack([table.values(visits, each) for each in visits.schema.variables])


def _feasible(
    conditions: Mapping[Any, str], visits: Visits, belief: np.ndarray, warnings: list[str]
) -> np.ndarray:
    """Visits x treatments. A treatment with no condition is always feasible."""
    feasible = np.ones((len(visits), len(visits.schema.treatments)), bool)
    for label, source in conditions.items():
        require_known_at_decision(source, visits)
        holds = formulas.evaluate(source, visits, belief)
        feasible[:, visits.schema.treatment_index(label)] &= np.abs(holds) > 0
        if blank := int(np.isnan(holds).sum()):
            warnings.append(
                Finding(
                    "blank-condition",
                    f"{source!r} is blank at {blank:,} visits, where treatment {label!r} counts as "
                    "not feasible. Fill in those cells if it was.",
                    condition=source,
                    visits=blank,
                )
            )
    if (stuck := ~feasible.any(axis=1)).any():
        raise InputError(
            f"No treatment is feasible at rows {rows_of(visits, stuck)}. Loosen a condition."
        )
    return feasible


def rows_of(visits: Visits, marked: AnyArray) -> str:
    return listing(sorted(visits.table.index[marked[: len(visits)]].tolist()), 5)
