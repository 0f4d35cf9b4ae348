"""Clinics in which those who look ill get the second drug, and the record shows only part of it."""

from functools import cache
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array

from lsm.compiling import unoptimised
from lsm.core.arrays import take
from lsm.core.bellman.discounting import Discounting
from lsm.core.regime.state import State
from lsm.core.simulate.gap import Position
from lsm.precision import in_float64
from lsm.studies import clinic

SEEN = np.array([-1.5, 0.0, 1.5])  # What each state adds to care's log odds of b.
# The rates of worsening and of recovery, under a and b.
INDICATIONS = {
    "indication": ([0.008, 0.006], [0.008, 0.012]),
    "indication-null": ([0.008, 0.008], [0.008, 0.008]),
}


class Indication(clinic.Clinic):
    spread: ClassVar[float] = 0.35

    def care_in_state(self, state: State, hidden: Position) -> Array:
        return clinic.fresh_choice(state, take(SEEN, hidden))

    def exact_action_values(self, discounting: Discounting, terminal_utility: Any) -> None:
        """A rollout would weigh them by the belief, of which care knows better."""
        return None

    def fit_options(self) -> dict[str, Any]:
        return clinic.FIT_OPTIONS | {"care_sees_state": True}


@cache
@in_float64
def indication(name: str) -> Indication:
    generators = clinic.neighbour_generators(*INDICATIONS[name])
    rates, criterion = (
        (generators, np.zeros(generators.shape[:2])),
        Discounting.of(clinic.CRITERION),
    )
    reference = np.asarray(unoptimised(clinic.action_values)(*rates, clinic.GAPS, criterion, 0.0))
    return Indication(clinic.protocol_of(), *rates, np.array(1.0), reference, clinic.GAPS, 14)
