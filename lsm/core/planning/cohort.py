"""A regime's value in the fitted world, from a simulated cohort that follows it.

The cohort is drawn once, at the fit. Its value under other parameters comes from V-learning with
likelihood ratios as the weights. That is smooth in the parameters whatever the regime and utility,
and the regime keeps the filter that it will be used with.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Float, Int, PRNGKeyArray

from lsm.core.arrays import AnyArray, constant, full_precision
from lsm.core.bellman.criteria import Criterion
from lsm.core.bellman.discounting import Number, occupancy
from lsm.core.bellman.equations import Transitions
from lsm.core.bellman.solver import solve_bellman
from lsm.core.chain.filtering import before_evidence, condition, forecast, forward, predict
from lsm.core.chain.matrices import Chain
from lsm.core.chain.scaled import ByState
from lsm.core.planning.gaps import Departure, Scheduled
from lsm.core.planning.regime import RIDGE, PlanningBasis, basis_whitening
from lsm.core.planning.world import Arrival, Point, World, given_survival
from lsm.core.regime.nudge import tilted
from lsm.core.regime.propensity import Care, taken
from lsm.core.regime.regimes import AbstractRegime
from lsm.core.simulate.gap import Position
from lsm.core.simulate.simulator import simulate_patient
from lsm.core.simulate.step import Belief

_MOST_STEPS, _BURN_IN, _SETTLED = 60, 10, 30


class WorldCohort(NamedTuple):
    """Steps x simulated patients. Each step is a visit and what followed it."""

    points: Point
    treatment: Int[AnyArray, "steps patients"]
    gap: Int[AnyArray, "steps patients"]
    measures: Float[AnyArray, "steps patients measures"]
    log_density: Float[AnyArray, "steps patients"]  # Of the gap and the measures, given the past.
    chances: Float[AnyArray, "steps patients treatments"]


def cohort_length(
    criterion: Criterion, mean_gap: float, transient: float = 0.0, spread: float = 1.0
) -> int:
    """The value model accounts for what lies beyond, but only under rates that it has seen.

    So the cohort outlasts the `transient`, the time to the last change, unless that hardly counts.
    It also reaches any horizon. `spread` is the gaps' standard deviation over their mean.
    """
    if criterion.horizon is not None:
        mean = criterion.horizon / mean_gap
        reaching = math.ceil(mean + 3 * spread * math.sqrt(mean) - 1e-6)
        return max(min(reaching, criterion.visits_needed(0.002, 0, mean_gap)), 1)
    steps = min(criterion.visits_needed(0.04, _MOST_STEPS, mean_gap) + 1, _MOST_STEPS)
    if transient <= 0:
        return steps
    outlasting = math.ceil(transient / mean_gap) + _SETTLED
    return max(steps, min(outlasting, criterion.visits_needed(0.002, 0, mean_gap)))


@full_precision
def simulate_world(
    world: World,
    regime: AbstractRegime,
    rows: Int[AnyArray, " patients"],
    steps: int,
    key: PRNGKeyArray,
) -> WorldCohort:
    """A patient for each of these recorded visits, who starts there and follows the regime.

    In a world that is `cared_for`, the model's care takes the regime's place.
    """
    gaps = world.gaps()

    def decide(
        memory: None, now: Any, previous: Position
    ) -> tuple[Float[AnyArray, " treatments"], None]:
        state = now[0].state
        if world.cared_for:
            return state.hidden @ jnp.exp(world.tracker.care_logs(state, now[1])), None
        return regime.at_one_visit(state), None

    def advance(key: PRNGKeyArray, now: Any, treatment: Position) -> Any:
        point, (gap_key, state_key, measure_key) = now[0], jax.random.split(key, 3)
        at, belief = world.departure(point, treatment), point.state.hidden
        if world.cared_for:
            belief = condition(belief, world.evidence(point.state, now[1], treatment))
        gap = gaps.draw(gap_key, at, belief)
        predicted = given_survival(predict(belief, kernel := gaps.kernel(at, gap)))
        hidden = jax.random.choice(state_key, len(predicted), p=predicted)
        to = world.arrival(gaps, point, treatment, gap)
        measures = world.draw(measure_key, point, to, hidden)
        whole, seen = world.log_densities(point, to, measures)
        arrival = to, measures, condition(predicted, seen)
        log_density = _log_density(gaps, at, belief, gap, predicted, whole)
        plain = condition(predict(now[1], kernel), seen) if world.cared_for else None
        return world.arrive(point, treatment, *arrival)[0], plain, gap, measures, log_density

    def patient(point: Point, key: PRNGKeyArray) -> WorldCohort:
        # A long-run average owes nothing to the rates before their last change.
        time, tracker = world.tracker.time(point.state), world.tracker
        time = jnp.where(world.discounting.averages, jnp.maximum(time, tracker.last_change), time)
        point = point._replace(state=tracker.timed(point.state, time))
        plain = point.state.hidden if world.cared_for else None
        first = point, plain, jnp.zeros((), int), jnp.zeros(point.known.shape), jnp.zeros(())
        seen = simulate_patient(key, first, None, decide, advance, steps)
        _, _, gap, measures, log_density = seen.following
        return WorldCohort(seen.now[0], seen.treatment, gap, measures, log_density, seen.chances)

    return jax.vmap(patient, out_axes=1)(world.at(rows), jax.random.split(key, len(rows)))


def _log_density(
    gaps: Scheduled,
    at: Departure,
    belief: Belief,
    gap: Position,
    predicted: Belief,
    by_state: Belief,
) -> Number:
    return jnp.log(gaps.chances(at, belief)[gap]) + logsumexp(by_state + jnp.log(predicted))


class Retraced(NamedTuple):
    """A cohort's steps under other parameters than those that it was drawn at."""

    gaps: Scheduled
    at: Departure
    to: Arrival
    beliefs: Float[AnyArray, "visits patients hidden"]  # At each visit,
    chosen: Float[AnyArray, "visits patients hidden"]  # and once its treatment is seen.
    predicted: Float[AnyArray, "steps patients hidden"]
    ratio: Float[AnyArray, "steps patients"]  # Each step's likelihood ratio.


def retrace(
    world: World,
    cohort: WorldCohort,
    belief: Float[AnyArray, "visits hidden"],
    times: Float[AnyArray, " visits"],
    care: tuple[Care, Care] | None,
) -> Retraced:
    """The arguments are as for `cohort_value`."""
    rows, both = cohort.points.row[0], lambda f: jax.vmap(jax.vmap(f))
    gaps, at = world.gaps(times), both(world.departure)(cohort.points, cohort.treatment)
    to = both(partial(world.arrival, gaps))(cohort.points, cohort.treatment, cohort.gap)
    whole, seen = jnp.moveaxis(both(world.log_densities)(cohort.points, to, cohort.measures), 2, 0)
    matrices = both(gaps.kernel)(at, cohort.gap)
    first = jnp.broadcast_to(belief[rows][:, None], matrices.shape[1:])
    chain = Chain(
        jnp.concatenate([first[None], matrices]), jnp.concatenate([jnp.zeros_like(seen[:1]), seen])
    )
    beliefs, chosen, choice_ratio = _filtered(world, chain, cohort)
    predicted = given_survival(forecast(chain, chosen)[1:])
    log_density = both(partial(_log_density, gaps))(at, chosen[:-1], cohort.gap, predicted, whole)
    ratio = choice_ratio * jnp.exp(log_density - cohort.log_density)
    if care is not None:
        drawn = cohort.points.state
        drift = care[1].scores(drawn.believing(beliefs[:-1])) - care[0].scores(drawn)
        moved = tilted(cohort.chances, jnp.exp(drift))
        ratio *= taken(moved, cohort.treatment) / taken(cohort.chances, cohort.treatment)
    return Retraced(gaps, at, to, beliefs, chosen, predicted, ratio)


@full_precision
def cohort_value(
    world: World,
    basis: PlanningBasis,
    cohort: WorldCohort,
    belief: Float[AnyArray, "visits hidden"],
    times: Float[AnyArray, " visits"],
    care: tuple[Care, Care] | None = None,
) -> Number:
    """The value if `world` and these recorded beliefs were true, and visits counted `times`.

    A nudge moves with `care`, from the first of the two to the second.
    """
    steps, patients = cohort.treatment.shape
    rows, both = cohort.points.row[0], lambda f: jax.vmap(jax.vmap(f))
    gaps, at, to, beliefs, chosen, predicted, ratio = retrace(world, cohort, belief, times, care)
    points = cohort.points._replace(state=cohort.points.state.believing(beliefs[:-1]))
    later, utility = both(world.arrive)(points, cohort.treatment, to, cohort.measures, beliefs[1:])
    # Weighting visits as the criterion does leaves the value unbiased, however rough the basis.
    course = both(gaps.course)(at, chosen[:-1], cohort.gap)
    reward, discount = both(world.reward)(at, utility, chosen[:-1], *course)
    if world.payoff is None:
        reach = occupancy(world.discounting, jnp.zeros(steps), _BURN_IN)[:, None]
    else:
        reach = constant(jnp.cumprod(jnp.roll(discount, 1, axis=0).at[0].set(1), axis=0))
    weight = (reach * times[rows][None]).ravel()
    states = jax.tree.map(lambda a, b: jnp.concatenate([a[:1], b]), points.state, later.state)
    raw = both(basis)(states).reshape((steps + 1) * patients, -1)
    mean, matrix = basis_whitening(raw[:-patients], weight)
    white = (raw - mean[None]) @ matrix
    surprise = (beliefs[1:] - predicted).reshape(len(weight), -1)
    outcomes = _without(surprise, jnp.column_stack([reward.ravel(), white[patients:]]), weight)
    transitions = Transitions(
        white[:-patients],
        outcomes[:, 1:],
        outcomes[:, 0],
        weight,
        white[:patients],
        times[rows],
        world.discounting.discount if world.payoff is None else discount.ravel(),
    )
    return solve_bellman(transitions, ratio.ravel(), ridge=RIDGE).value


def _filtered(world: World, chain: Chain, cohort: WorldCohort) -> tuple[ByState, ByState, Any]:
    """The beliefs before and after each choice, and the likelihood ratio of that choice."""
    plain = forward(chain)[0]
    if not world.cared_for:
        return plain, plain, 1.0
    logs = jax.vmap(jax.vmap(world.evidence))(cohort.points.state, plain[:-1], cohort.treatment)
    logs = jnp.concatenate([logs, jnp.zeros_like(logs[:1])])
    chosen = forward(Chain(chain.matrices, chain.log_densities + logs))[0]
    beliefs = before_evidence(chosen, logs)
    chances = (beliefs * jnp.exp(logs)).sum(axis=-1)[:-1]
    return beliefs, chosen, chances / taken(cohort.chances, cohort.treatment)


def _without(
    surprise: Float[AnyArray, "steps hidden"],
    outcomes: Float[AnyArray, "steps outcomes"],
    weight: Float[AnyArray, " steps"],
) -> Float[AnyArray, "steps outcomes"]:
    """A control variate. A belief's surprise has mean zero, and drives most of a step's noise."""
    weighted = constant(surprise.T * (weight / weight.sum())[None])
    spread = weighted @ constant(surprise) + RIDGE * jnp.eye(len(weighted))
    return outcomes - surprise @ jnp.linalg.solve(spread, weighted @ constant(outcomes))
