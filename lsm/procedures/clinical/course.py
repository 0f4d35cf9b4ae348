"""A regime's course in the fitted model, with each patient's share in its error."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lsm import limits
from lsm.compiling import compiled
from lsm.core.arrays import AnyArray
from lsm.core.bellman.criteria import Horizon
from lsm.core.bellman.decisions import Decisions
from lsm.core.model.latent import LatentModel
from lsm.core.panel.sizes import bucket
from lsm.core.planning.cohort import WorldCohort, cohort_length
from lsm.core.planning.course import cohort_course
from lsm.core.planning.world import World
from lsm.core.regime.propensity import Propensity
from lsm.core.regime.regimes import CareRegime
from lsm.errors import InputError
from lsm.precision import to_host
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.simulation import LONGEST, Simulation, count_cohorts, perturbed
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.inference.source import influence
from lsm.procedures.regimes.rules import Regime

_FEWEST, _MOST_VISITS = 1000, 200_000  # Simulated patients, and all their visits.
_FOLLOWED = 0.99  # The share of them whose visits must outlast the times.


@compiled
def _course_and_slopes(
    world: World,
    cohort: WorldCohort,
    decisions: Decisions,
    usual: Propensity,
    follows_care: AnyArray,
    times: AnyArray,
    included: AnyArray,
    wanted: AnyArray,
) -> Any:
    """Times x outcomes, and the derivatives of the `wanted` combination."""
    moved, at = perturbed(world, decisions, usual, follows_care)

    def course(*point: AnyArray) -> AnyArray:
        own, belief, counts, care = moved(*point)
        return jnp.hstack(cohort_course(own, cohort, belief, counts, care, times, included))

    found, backward = jax.vjp(course, *at)
    return found, backward(wanted)


def simulation_for(problem: Problem) -> Simulation:
    """With no utility, and from the first visit even where only the long run counts."""
    decisions = problem.decisions
    if problem.settings.criterion.averages:
        halving = replace(decisions.discounting, discount=np.asarray(0.5))
        decisions = replace(decisions, discounting=halving)
    settings = replace(problem.settings, utility="0", harm=None, harm_limit=None)
    return Simulation(replace(problem, settings=settings, decisions=decisions))


class SimulatedCourse:
    """Of the mean of some regimes. Each was learned without one fold, if `trained` is given.

    `Simulation.value` says how the models of `trained` then take out the optimism.
    """

    def __init__(
        self,
        simulation: Simulation,
        regimes: Sequence[Regime | CareRegime],
        times: np.ndarray,
        columns: int,
        trained: Sequence[LatentModel] = (),
    ) -> None:
        self.simulation, self.regime, self.times = simulation, regimes[0], times
        self.shape, count = (len(times), columns + 1), count_cohorts(max(len(trained), 1))
        longest = Horizon(times.max() + simulation.mean_gap)
        steps = cohort_length(longest, simulation.mean_gap, 0.0, simulation.spread)
        while True:
            limits.check(steps, LONGEST, "simulated visits of a patient", "Ask for earlier times.")
            patients = max(2 * simulation.decisions.patients, _FEWEST)
            size = steps, bucket(min(patients, _MOST_VISITS // steps) // count + 1)
            parts = [simulation.cohort(regimes[i % len(regimes)], i, size) for i in range(count)]
            self.cohort = jax.tree.map(lambda *each: np.concatenate(each, axis=1), *parts)
            self.part = np.repeat(np.arange(count), size[1])
            found = self._run()[0]
            if not found[:, -1].min() < _FOLLOWED:
                break
            steps *= 2
        if not np.isfinite(found).all():
            raise InputError("The fitted model gives no finite outcomes at these times.")
        optimism = [
            (len(trained) - 1) * (self._run(None, k, model)[0] - self._run(None, k)[0])
            for k, model in zip(range(count), [*trained] * count, strict=False)
        ]
        self.estimates = (found - np.mean(optimism or [0], axis=0))[:, :-1]

    def linearised(self, time: int, outcome: int) -> Linearised:
        found = influence(self.simulation.source, *self._run((time, outcome))[1])
        return Linearised(float(self.estimates[time, outcome]), found, True)

    def _run(
        self,
        cell: tuple[int, int] | None = None,
        part: int | None = None,
        model: LatentModel | None = None,
    ) -> Any:
        simulation, wanted = self.simulation, np.zeros(self.shape)
        wanted[cell] = 1
        world, decisions = simulation.world_of(self.regime), simulation.decisions
        if model is not None:
            beliefs = simulation.starts_under(model, True)
            decisions = replace(decisions, states=decisions.states.believing(beliefs))
        follows_care = simulation.follows_care(self.regime) * (part is None)
        included = np.ones(len(self.part)) if part is None else 1.0 * (self.part == part)
        arguments = decisions, simulation.problem.care, np.asarray(follows_care), self.times
        moved = world.under(model or world.model)
        return to_host(_course_and_slopes(moved, self.cohort, *arguments, included, wanted))
