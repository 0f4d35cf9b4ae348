"""A regime's value in the fitted world, from a simulated cohort that follows it.

The cohort is drawn once, at the fit. Its value under other parameters comes from V-learning with
likelihood ratios as the weights. That is smooth in the parameters whatever the regime and utility,
and the regime keeps the filter that it will be used with.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import PRNGKeyArray

from lsm.core.arrays import AnyArray
from lsm.core.bellman.criteria import Criterion, occupancy
from lsm.core.bellman.equations import Transitions
from lsm.core.bellman.solver import solve_bellman
from lsm.core.chain.filtering import condition, forecast, forward, predict
from lsm.core.chain.matrices import Chain
from lsm.core.planning.regime import RIDGE, PlanningBasis, basis_whitening
from lsm.core.planning.world import Point, World
from lsm.core.regime.regimes import AbstractRegime
from lsm.core.simulate.simulator import simulate_patient

_MOST_STEPS, _BURN_IN = 60, 10


class WorldCohort(NamedTuple):
    """Steps x simulated patients. Each step is a visit and what followed it."""

    points: Point
    treatment: AnyArray
    gap: AnyArray
    measures: AnyArray
    log_density: AnyArray  # Of the measures, given the history.
    decided: AnyArray


def cohort_length(criterion: Criterion) -> int:
    """The value model accounts for what lies beyond."""
    return min(criterion.visits_needed(0.04, _MOST_STEPS) + 1, _MOST_STEPS)


def simulate_world(
    world: World, regime: AbstractRegime, rows: AnyArray, steps: int, key: PRNGKeyArray
) -> WorldCohort:
    """A patient for each of these recorded visits, who starts there and follows the regime."""
    move, gap_chances = world.mover(), world.gap_chances()

    def decide(memory: None, now: Any, previous: AnyArray) -> tuple[AnyArray, None]:
        return regime.at_one_visit(now[0].state), None

    def advance(key: PRNGKeyArray, now: Any, treatment: AnyArray) -> Any:
        point, (gap_key, state_key, measure_key) = now[0], jax.random.split(key, 3)
        gap = jax.random.choice(gap_key, len(gap_chances), p=gap_chances)
        predicted = predict(point.state.belief, move(treatment, gap, point.row))
        hidden = jax.random.choice(state_key, len(predicted), p=predicted)
        measures = world.draw(measure_key, point, hidden)
        whole, seen = world.log_densities(point, measures)
        later, _ = world.arrive(point, treatment, measures, condition(predicted, seen))
        return later, gap, measures, logsumexp(whole + jnp.log(predicted))

    def patient(point: Point, key: PRNGKeyArray) -> WorldCohort:
        first = point, jnp.zeros((), int), jnp.zeros(point.known.shape), jnp.zeros(())
        seen = simulate_patient(key, first, None, decide, advance, steps)
        _, gap, measures, log_density = seen.following
        decided = seen.chances.any(axis=1)
        return WorldCohort(seen.now[0], seen.treatment, gap, measures, log_density, decided)

    return jax.vmap(patient, out_axes=1)(world.at(rows), jax.random.split(key, len(rows)))


def cohort_value(
    world: World,
    basis: PlanningBasis,
    cohort: WorldCohort,
    discount: AnyArray,
    belief: AnyArray,
    times: AnyArray,
) -> AnyArray:
    """The value if `world` and these recorded beliefs were true, and visits counted `times`."""
    steps, patients = cohort.treatment.shape
    rows, both = cohort.points.row[0], lambda f: jax.vmap(jax.vmap(f))
    whole, seen = jnp.moveaxis(both(world.log_densities)(cohort.points, cohort.measures), 2, 0)
    matrices = both(world.mover())(cohort.treatment, cohort.gap, cohort.points.row)
    first = jnp.broadcast_to(belief[rows][:, None], matrices.shape[1:])
    chain = Chain(
        jnp.concatenate([first[None], matrices]), jnp.concatenate([jnp.zeros_like(seen[:1]), seen])
    )
    beliefs = forward(chain)[0]
    log_density = logsumexp(whole + jnp.log(forecast(chain, beliefs)[1:]), axis=2)
    gap_ratio = world.gap_chances(times)[cohort.gap] / world.gap_chances()[cohort.gap]
    ratio = jnp.exp(log_density - cohort.log_density) * gap_ratio

    points = cohort.points._replace(state=cohort.points.state.replace(belief=beliefs[:-1]))
    later, utility = both(world.arrive)(points, cohort.treatment, cohort.measures, beliefs[1:])
    # Weighting visits as the criterion does leaves the value unbiased, however rough the basis.
    weight = jnp.outer(occupancy(discount, jnp.arange(steps), _BURN_IN), times[rows]).ravel()
    states = jax.tree.map(lambda a, b: jnp.concatenate([a[:1], b]), points.state, later.state)
    raw = both(basis)(states).reshape((steps + 1) * patients, -1)
    mean, matrix = basis_whitening(raw[:-patients], weight)
    white = (raw - mean[None]) @ matrix
    transitions = Transitions(
        white[:-patients],
        white[patients:],
        utility.ravel(),
        weight,
        white[:patients],
        times[rows],
        discount,
    )
    return solve_bellman(transitions, ratio.ravel(), ridge=RIDGE).value
