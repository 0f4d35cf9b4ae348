"""The fitted model as a world: its plan, and a regime's value in it with the model's variance."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lsm import limits
from lsm.compiling import compiled
from lsm.core.arrays import AnyArray
from lsm.core.bellman.decisions import Decisions
from lsm.core.chain.filtering import filter_beliefs
from lsm.core.model.latent import LatentModel
from lsm.core.panel.sizes import bucket
from lsm.core.parameters import from_vector, to_vector
from lsm.core.planning.cohort import WorldCohort, cohort_length, cohort_value, simulate_world
from lsm.core.planning.regime import Planned, PlanningBasis
from lsm.core.planning.solver import LOOKAHEAD_BATCH, count_outcomes, policy_iteration
from lsm.core.planning.world import World
from lsm.core.regime.basis import has_many_states
from lsm.core.regime.nudge import Nudge
from lsm.core.regime.policies import AbstractPolicy
from lsm.core.regime.propensity import Propensity
from lsm.core.regime.regimes import CareRegime
from lsm.core.regime.state import expand
from lsm.errors import InputError
from lsm.precision import to_host
from lsm.procedures.analysis.exposure import Exposure
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.world import make_world
from lsm.procedures.inference.crossfit import spread_between
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.inference.source import ErrorTerms
from lsm.procedures.regimes.rules import Regime, translate

# Simulated visits for each recorded one, and the fewest and most in one cohort.
_SIMULATED, _FEWEST, _MOST = 2, 12_000, 50_000
_DEARER = 4  # With many states, a visit costs more, and so fewer are simulated.
COHORTS = 5
_FEWEST_PATIENTS, LONGEST = 160, 1500  # In one cohort, and the visits of each.
_LOOKAHEADS = 2**18  # Points x treatments x states.
_LAST_GAIN = 0.01  # What the last improvement may gain, as a share of the mean advantage.
_UNDEFINED = (
    "The utility is undefined at some measures that the fitted model can produce, such as the log "
    "of a Gaussian measure. Use a family that has the measure's range, or another utility."
)


def perturbed(
    world: World, decisions: Decisions, usual: Propensity, follows_care: AnyArray
) -> tuple[Callable[..., Any], tuple[AnyArray, ...]]:
    """The world as a function of the patients' counts, the beliefs and the parameters, and those.

    Care and its nudges move with the propensities. As an array, that takes no other program.
    """

    def moved(counts: AnyArray, belief: AnyArray, vector: AnyArray) -> Any:
        times, states = counts[decisions.patient], decisions.states
        care = usual.care(states), usual.care(states.believing(belief), times)
        care = jax.tree.map(lambda slopes: follows_care * slopes, care)
        return world.under(from_vector(world.model, vector)), belief, times, care

    return moved, (jnp.ones(decisions.patients), decisions.states.hidden, to_vector(world.model))


@compiled
def _value_and_sensitivity(
    world: World,
    basis: PlanningBasis,
    cohort: WorldCohort,
    decisions: Decisions,
    usual: Propensity,
    follows_care: AnyArray,
) -> Any:
    moved, at = perturbed(world, decisions, usual, follows_care)

    def value(*point: AnyArray) -> AnyArray:
        own, *given = moved(*point)
        return cohort_value(own, basis, cohort, *given)

    return jax.value_and_grad(value, (0, 1, 2))(*at)


class _Run(NamedTuple):
    regime: Regime | CareRegime
    cohort: WorldCohort
    sensitivity: Any  # Its value, and the derivatives of that.


class _Mean(NamedTuple):
    estimate: float
    slopes: Any
    gross_error: float
    by_run: Sequence[Any] = ()  # The slopes of each.


def count_cohorts(regimes: int) -> int:
    return regimes * -(-COHORTS // regimes)


class Simulation:
    def __init__(self, problem: Problem) -> None:
        settings, states = problem.settings, problem.decisions.states
        settings.check_modelled(problem.visits, states.belief.shape[1])
        assert problem.source is not None
        self.problem, self.source, self.decisions = problem, problem.source, problem.decisions
        self.world, self.exposure = (
            make_world(problem, self.source),
            Exposure.of(problem, self.source.fit),
        )
        gaps, weights = problem.endings.gap, problem.endings.schedule_weights()
        self.mean_gap = float(np.average(gaps, weights=weights))
        self.spread = float(np.average((gaps / self.mean_gap - 1) ** 2, weights=weights) ** 0.5)
        habitual = self.decisions.nudged and self.decisions.sticky
        sticky = bool(settings.sticky or habitual or problem.switching_costs)
        clock = self.world.tracker.layout.rate_changes, self.mean_gap
        lean = has_many_states(states)
        self.basis = PlanningBasis(problem.basis, sticky, lean=lean).timed(*clock)
        # A regime is valued as care is, which may repeat itself where a plan need not.
        self.value_basis = replace(self.basis, sticky=sticky or self.decisions.sticky)
        terms = eqx.filter_eval_shape(expand, self.value_basis, states).shape[1]
        limits.check(
            terms, limits.BASIS_FUNCTIONS, "basis functions", "Use fewer states or columns."
        )

    def plan(
        self,
        model: LatentModel,
        floor: float,
        seed: int,
        odds: float | None = None,
        pessimistic: bool = True,
    ) -> tuple[AbstractPolicy, bool]:
        """The best regime or nudge in this model, and whether it converged.

        A `pessimistic` plan marks a treatment down in the states where few patients had it.
        """
        blank = Planned(np.zeros((0, 0)), self.basis, floor)
        nudge = self.problem.nudge(blank, odds) if odds else None
        branches = count_outcomes(self.world, self.basis) * self.decisions.rare.shape[1]
        points = int(np.clip(_LOOKAHEADS // branches // LOOKAHEAD_BATCH, 16, 128)) * LOOKAHEAD_BATCH
        rows = np.linspace(0, len(self.problem.visits), points, endpoint=False).astype(int)
        numbers = (
            rows,
            np.asarray(floor),
            nudge,
            pessimistic * self.exposure.pessimism,
            jax.random.key(seed),
        )
        found = compiled(policy_iteration)(self.world.under(model), self.basis, *numbers)
        coefficients, gain, defined = to_host(found)
        if not defined:
            raise InputError(_UNDEFINED)
        if not np.isfinite(coefficients).all():
            raise InputError("Planning found no finite values. Check that the basis is finite.")
        planned = Planned(coefficients, self.basis, floor)
        return self.problem.nudge(planned, odds) if odds else planned, bool(gain < _LAST_GAIN)

    def _size(self) -> tuple[int, int]:
        visits, settings = self.problem.visits, self.problem.settings
        entry = visits.times()[self.decisions.reference_weight[: len(visits)] > 0].min()
        transient = self.world.tracker.last_change - entry
        steps = cohort_length(settings.criterion, self.mean_gap, transient, self.spread)
        fix = "Lower the discount, the half-life or the horizon, or use the weighted estimator."
        end = "the horizon" if settings.criterion.horizon else "the last change of rates"
        limits.check(steps, LONGEST, f"simulated visits before {end}", fix)
        size = min(max(_SIMULATED * len(self.decisions.patient), _FEWEST), _MOST)
        size //= _DEARER if self.basis.lean else 1
        return steps, bucket(max(size // steps, _FEWEST_PATIENTS))

    def cohort(
        self, regime: Regime | CareRegime, index: int, size: tuple[int, int] | None = None
    ) -> WorldCohort:
        """Patients start at the reference visits, each as often as its weight says.

        `size` is the number of visits and of patients: by default, enough for a value.
        """
        visits, settings = self.problem.visits, self.problem.settings
        steps, patients = size or self._size()
        totals = np.cumsum(self.decisions.reference_weight)
        offset = np.random.default_rng([settings.seed, index]).random()
        rows = np.searchsorted(totals, (np.arange(patients) + offset) / patients * totals[-1])
        # The replicates of a study share a seed, and noise that they shared would pass for bias.
        key = jax.random.fold_in(
            jax.random.fold_in(jax.random.key(settings.seed), index), len(visits)
        )
        followed = translate(regime, visits, self.world.model.states, settings.stochastic)
        cohort = compiled(simulate_world)(self.world_of(regime), followed, rows, steps, key)
        if not np.asarray(cohort.chances).any(axis=2).all():
            raise InputError(
                "The regime gives no feasible treatment at some simulated visits. "
                "End it with a treatment whose condition is True."
            )
        return cohort

    def world_of(self, regime: Regime | CareRegime | None) -> World:
        cared_for = self.problem.confounded and isinstance(regime, CareRegime)
        return replace(self.world, cared_for=cared_for)

    def value_under(
        self, model: LatentModel, cohort: WorldCohort, of: Regime | CareRegime | None = None
    ) -> float:
        """Given what the cohort is `of`, the model's beliefs at the start are kept for others."""
        belief = self.starts_under(model, of is not None)
        arrays, world = (cohort, belief, np.ones(len(belief))), self.world_of(of).under(model)
        return float(compiled(cohort_value)(world, self.value_basis, *arrays))

    def starts_under(self, model: LatentModel, keep: bool) -> np.ndarray:
        """This model's beliefs at the reference visits, and zero at the others."""
        starts, kept = self.decisions.reference_weight > 0, self.problem.starts_under
        if (found := kept.get(id(model))) is None:
            found = model, np.asarray(filter_beliefs(model, self.source.blocks))[starts]
            kept |= {id(model): found} if keep else {}
        belief = np.zeros(self.decisions.states.hidden.shape)
        belief[starts] = found[1]
        return belief

    def follows_care(self, regime: Regime | CareRegime) -> float:
        """One if it moves with the estimated propensities."""
        return 1.0 * (
            isinstance(regime, CareRegime | Nudge) and not self.world_of(regime).cared_for
        )

    @property
    def care_regime(self) -> CareRegime:
        usual = self.problem.care
        unrestricted = usual.possible[: len(self.problem.visits)].all(axis=0)
        return CareRegime(usual.care(self.decisions.states), unrestricted)

    def _run(self, regime: Regime | CareRegime, index: int) -> _Run:
        cohort, world = self.cohort(regime, index), self.world_of(regime)
        arguments = world, self.value_basis, cohort, self.decisions, self.problem.care
        found = _value_and_sensitivity(*arguments, np.asarray(self.follows_care(regime)))
        return _Run(regime, cohort, to_host(found))

    def care(self, trained: Sequence[LatentModel] = ()) -> Linearised:
        """The model's value of current care, from the same random numbers as any `value`."""
        return self._linearised(self._care(trained))

    def _care(self, trained: Sequence[LatentModel]) -> _Mean:
        regime, count = self.care_regime, count_cohorts(max(len(trained), 1))
        runs = self.problem.care_runs
        runs += [self._run(regime, i) for i in range(len(runs), count)]
        return self._mean(runs[:count], trained)

    def value(self, regimes: Sequence[Regime], trained: Sequence[LatentModel] = ()) -> Linearised:
        """The mean value of the regimes. Each was learned without one fold, if `trained` is given.

        `trained` then holds the models fitted without those folds. The full fit lies between such
        a model and the fold's own, so extrapolating past it gives the value on unseen patients.
        The patients' influence includes the simulation's own noise.
        """
        return self._linearised(self._value(regimes, trained))

    def gain(self, regimes: Sequence[Regime], trained: Sequence[LatentModel] = ()) -> Linearised:
        """`value` less `care`, with one pass through a large fit's information, which is dear."""
        value, usual = self._value(regimes, trained), self._care(trained)
        slopes = jax.tree.map(np.subtract, value.slopes, usual.slopes)
        gain = self._linearised(_Mean(value.estimate - usual.estimate, slopes, value.gross_error))
        if not (trained and self.source.refits_folds) or self.source.fit.information.deferred:
            return gain
        by_run = jax.tree.map(np.subtract, value.by_run, usual.by_run)
        each = np.array([ErrorTerms.of(self.source, *own).influence for own in by_run])
        by_fold = each.reshape(-1, len(trained), each.shape[1]).mean(axis=0)
        # Opposite plans cancel in the mean influence, and their noise does not.
        return replace(gain, disagreement=spread_between(by_fold))

    def _linearised(self, mean: _Mean) -> Linearised:
        return ErrorTerms.of(self.source, *mean.slopes).linearised(mean.estimate, mean.gross_error)

    def _value(self, regimes: Sequence[Regime], trained: Sequence[LatentModel]) -> _Mean:
        indices = range(count_cohorts(len(regimes)))
        return self._mean([self._run(regimes[i % len(regimes)], i) for i in indices], trained)

    def _mean(self, runs: Sequence[_Run], trained: Sequence[LatentModel]) -> _Mean:
        found, uses = [run.sensitivity for run in runs], [_use(run.cohort) for run in runs]
        optimism = [
            (len(trained) - 1)
            * (self.value_under(model, run.cohort, run.regime) - run.sensitivity[0])
            for model, run in zip(cycle(trained), runs, strict=False)
        ]
        value, slopes = jax.tree.map(lambda *each: np.mean(each, axis=0), *found)
        if not np.isfinite(value):
            raise InputError(_UNDEFINED)
        estimate = float(value - np.mean(optimism or 0))
        horizon = float(self.problem.equations.transitions.horizon)
        gross_error = self.exposure.gross_error(horizon * np.mean(uses, axis=0))
        return _Mean(estimate, slopes, gross_error, [own for _, own in found])


def _use(cohort: WorldCohort) -> np.ndarray:
    """The share of the simulated visits that are in each state and get each treatment."""
    state, chances = to_host((cohort.points.state, cohort.chances))
    return np.tensordot(state.hidden, chances, ((0, 1), (0, 1))) / chances[..., 0].size
