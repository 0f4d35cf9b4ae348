"""A clinic whose drug relieves the symptom while the illness worsens, as a latent model."""

from dataclasses import replace
from functools import cache
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from lsm.compiling import unoptimised
from lsm.core.arrays import AnyArray
from lsm.core.bellman.criteria import Criterion
from lsm.core.bellman.discounting import Discounting
from lsm.core.model.emissions import Binomial
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import LatentModel
from lsm.core.model.rates import Rates
from lsm.core.model.shift import Shift
from lsm.core.regime.state import State
from lsm.core.simulate.model import ModelScenario
from lsm.precision import in_float64, to_host
from lsm.studies import clinic
from lsm.studies.clinic import STATES

RELIEF = np.array([0.0, 0.25])  # What a and b add to the next visit's quality.
_GENERATORS = clinic.neighbour_generators([0.005, 0.016], [0.010, 0.004])
_GAPS = 10_000  # Evenly spaced, to stand for the uniform distribution.


class Masking(ModelScenario):
    reference: Float[AnyArray, "states treatments"] = eqx.field(default=None)

    def best(self, state: State) -> Array:
        return clinic.greedy(state, self.reference)

    def exact_action_values(self, discounting: Discounting, terminal_utility: Any) -> Any:
        return _action_values(discounting)

    def default_criteria(self) -> tuple[Criterion, ...]:
        return (clinic.CRITERION,)

    def fit_options(self) -> dict[str, Any]:
        return clinic.FIT_OPTIONS | {"treatment_shift": True}


def _action_values(discounting: Discounting) -> Array:
    deaths = np.zeros(_GENERATORS.shape[:2])
    return clinic.action_values(_GENERATORS, deaths, clinic.GAPS, discounting, 0.0, RELIEF)


def _quality(state: State, treatment: Any, following: State) -> Any:
    return state["quality"]


@cache
@in_float64
def masking() -> Masking:
    variances = np.full((STATES, 1, 1), clinic.SPREAD**2)
    quality = Gaussian.from_parameters(clinic.QUALITY[:, None], variances)
    test = Binomial.from_parameters(clinic.POSITIVE)
    emissions: list[Any] = [
        replace(quality, shift=Shift.from_treatments(RELIEF, STATES)),
        replace(test, shift=Shift.from_treatments(0 * RELIEF, STATES)),
    ]
    rates = Rates.from_matrices(_GENERATORS)
    model = LatentModel.from_parameters(np.ones(STATES) / STATES, rates, emissions)
    gaps = np.linspace(*clinic.GAPS, 2 * _GAPS + 1)[1::2]
    made = Masking.create(
        model, clinic.protocol_of(), gaps=gaps, care=clinic.fresh_choice, utility=_quality
    )
    reference = unoptimised(_action_values)(Discounting.of(clinic.CRITERION))
    return to_host(replace(made, reference=reference))
