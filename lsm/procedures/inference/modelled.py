"""The model-based value of a regime, with the variance of the model behind it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lsm.compiling import compiled
from lsm.core.bellman.decisions import Decisions
from lsm.core.chain.filtering import filter_beliefs
from lsm.core.influence.sandwich import BeliefSource, patient_parts
from lsm.core.model.latent import LatentModel
from lsm.core.panel.sizes import bucket
from lsm.core.parameters import from_vector, to_vector
from lsm.errors import InputError
from lsm.precision import to_host
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.planning.cohort import Chooser, Cohort, cohort_value, simulate, steps_for
from lsm.procedures.planning.regime import PlanningBasis
from lsm.procedures.planning.solver import UNDEFINED
from lsm.procedures.planning.world import World

# Simulated visits for each recorded one, and the fewest and most in one cohort.
_SIMULATED, _FEWEST, _MOST = 2, 12_000, 50_000
COHORTS = 5


@compiled
def _value_and_sensitivity(
    world: World, basis: PlanningBasis, cohort: Cohort, decisions: Decisions
) -> Any:
    def value(counts: Array, belief: Array, vector: Array) -> Array:
        moved = world.under(from_vector(world.model, vector))
        times = counts[decisions.patient]
        return cohort_value(moved, basis, cohort, decisions.discount, belief, times)

    at = jnp.ones(decisions.patients), decisions.states.belief, to_vector(world.model)
    return jax.value_and_grad(value, (0, 1, 2))(*at)


@compiled
def _value(world: World, basis: PlanningBasis, cohort: Cohort, discount: Array, belief: Any) -> Any:
    return cohort_value(world, basis, cohort, discount, belief, jnp.ones(len(belief)))


@dataclass(frozen=True, eq=False)
class Simulation:
    world: World
    basis: PlanningBasis
    decisions: Decisions
    source: BeliefSource
    seed: int

    def cohort(self, chooser: Chooser, index: int) -> Cohort:
        """Patients start at the reference visits, each as often as its weight says."""
        steps = steps_for(float(self.decisions.discount))
        size = np.clip(_SIMULATED * len(self.decisions.patient), _FEWEST, _MOST)
        patients, totals = bucket(size // steps), np.cumsum(self.decisions.reference_weight)
        offset = np.random.default_rng([self.seed, index]).random()
        rows: Any = np.searchsorted(totals, (np.arange(patients) + offset) / patients * totals[-1])
        key = jax.random.fold_in(jax.random.key(self.seed), index)
        cohort = simulate(self.world, chooser, rows, steps, key)
        if not np.all(cohort.decided):
            raise InputError(
                "The regime gives no feasible treatment at some simulated visits. "
                "End it with a treatment whose condition is True."
            )
        return cohort

    def value_under(self, model: LatentModel, cohorts: Sequence[Cohort]) -> float:
        belief = filter_beliefs(model, self.source.panel)
        world, discount = self.world.under(model), self.decisions.discount
        return float(np.mean([_value(world, self.basis, c, discount, belief) for c in cohorts]))

    def value(self, choosers: Sequence[Chooser], trained: Sequence[LatentModel] = ()) -> Linearised:
        """The mean value of the regimes. Each was learned without one fold, if `trained` is given.

        `trained` then holds the models fitted without those folds. The full fit lies between such
        a model and the fold's own, so extrapolating past it gives the value on unseen patients.
        The patients' parts include the simulation's own noise.
        """
        found, optimism = [], []
        for index in range(len(choosers) * -(-COHORTS // len(choosers))):
            cohort = self.cohort(choosers[index % len(choosers)], index)
            arguments = self.world, self.basis, cohort, self.decisions
            found.append(to_host(_value_and_sensitivity(*arguments)))
            if trained:
                seen = self.value_under(trained[index % len(trained)], [cohort])
                optimism.append((len(trained) - 1) * (seen - found[-1][0]))
        value, (by_count, by_belief, by_model) = jax.tree.map(lambda *x: np.mean(x, 0), *found)
        if not np.isfinite(value):
            raise InputError(UNDEFINED)
        parts = patient_parts(by_count, by_belief, self.source, by_model)
        return Linearised(float(value - np.mean(optimism or 0)), parts, clustered=True)
