"""A regime's value in the fitted world, from a simulated cohort that follows it.

The cohort is drawn once, at the fit. Its value under other parameters comes from V-learning with
likelihood ratios as the weights. That is smooth in the parameters whatever the regime and utility,
and the regime keeps the filter that it will be used with.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, PRNGKeyArray

from lsm.compiling import compiled
from lsm.core.bellman.solver import Transitions, solve_bellman
from lsm.core.chain.filtering import condition, forecast, forward, predict
from lsm.core.model.latent import Chain
from lsm.core.regime.policies import AbstractPolicy, policy_probabilities
from lsm.core.regime.state import State
from lsm.data.visits import Visits
from lsm.procedures.planning.regime import PlanningBasis, whitening
from lsm.procedures.planning.world import Point, World
from lsm.procedures.regimes.rules import Regime
from lsm.procedures.regimes.translation import Expression

_MOST_STEPS, _BURN_IN = 60, 10
_RIDGE = 1e-6


class Chooser(eqx.Module):
    """Any regime, as the probabilities at one simulated visit."""

    regime: AbstractPolicy | Callable[[State], Any] | tuple[tuple[Array, Expression], ...]
    stochastic: Array

    @classmethod
    def of(
        cls, regime: Regime | AbstractPolicy, visits: Visits, states: int, stochastic: bool
    ) -> Self:
        form: Any = regime
        if not (isinstance(regime, AbstractPolicy) or callable(regime)):
            rules = regime.items() if isinstance(regime, Mapping) else [(regime, True)]
            index = visits.schema.treatment_index
            form = tuple(
                (np.asarray(index(label)), Expression.of(str(rule), visits, states))
                for label, rule in rules
            )
        return cls(form, np.asarray(stochastic))  # type: ignore[arg-type]

    def __call__(self, state: State) -> Array:
        count = len(state.feasible)
        if isinstance(self.regime, AbstractPolicy):
            one_visit = jax.tree.map(lambda leaf: leaf[None], state)
            return policy_probabilities(self.regime, one_visit, self.stochastic)[0]
        if callable(self.regime):
            found = jnp.asarray(self.regime(state))
            wanted = found if found.ndim else jax.nn.one_hot(found.astype(int), count)
        else:
            wanted = jnp.zeros(count)
            for index, rule in reversed(self.regime):
                applies = rule.holds(state) & state.feasible[index]
                wanted = jnp.where(applies, jax.nn.one_hot(index, count), wanted)
        wanted = jnp.where(state.feasible.sum() == 1, 1, wanted) * state.feasible
        return wanted / wanted.sum()


class Cohort(NamedTuple):
    """Steps x simulated patients. Each step is a visit and what followed it."""

    points: Point
    treatment: Array
    gap: Array
    measures: Array
    log_density: Array  # Of the measures, given the history.
    decided: Array


def steps_for(discount: float) -> int:
    """The value model accounts for what lies beyond."""
    return _MOST_STEPS if discount == 1 else min(math.ceil(3 / (1 - discount)), _MOST_STEPS)


@compiled
def simulate(world: World, chooser: Chooser, rows: Array, steps: int, key: PRNGKeyArray) -> Cohort:
    move, (gap_key, key) = world.mover(), jax.random.split(key)

    def visit(point: Point, gap: Array, key: PRNGKeyArray) -> tuple[Point, Cohort]:
        uniform_key, measure_key = jax.random.split(key)
        uniform, chances = jax.random.uniform(uniform_key, (2,)), chooser(point.state)
        treatment = _pick(chances, uniform[0])
        predicted = predict(point.state.belief, move(treatment, gap, point.row))
        measures = world.draw(measure_key, point, _pick(predicted, uniform[1]))
        whole, seen = world.log_densities(point, measures)
        later, _ = world.arrive(point, treatment, measures, condition(predicted, seen))
        log_density = logsumexp(whole + jnp.log(predicted))
        return later, Cohort(point, treatment, gap, measures, log_density, chances.sum() > 0.5)

    shape = steps, len(rows)
    gaps = jax.random.choice(gap_key, len(world.gaps), shape, p=world.gap_chances())
    inputs = gaps, jax.random.split(key, shape)
    return jax.lax.scan(lambda at, each: jax.vmap(visit)(at, *each), world.at(rows), inputs)[1]


def _pick(chances: Array, uniform: Array) -> Array:
    totals = jnp.cumsum(chances)
    return (totals[:-1] <= uniform * totals[-1]).sum()


def cohort_value(
    world: World,
    basis: PlanningBasis,
    cohort: Cohort,
    discount: Array,
    belief: Array,
    times: Array,
) -> Array:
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
    step = jnp.arange(steps)
    occupancy = jnp.where(discount < 1, discount**step, step >= _BURN_IN)
    weight = (occupancy[:, None] * times[rows][None]).ravel()
    states = jax.tree.map(lambda a, b: jnp.concatenate([a[:1], b]), points.state, later.state)
    raw = both(basis)(states).reshape((steps + 1) * patients, -1)
    mean, matrix = whitening(*jax.lax.stop_gradient((raw[:-patients], weight)))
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
    return solve_bellman(transitions, ratio.ravel(), ridge=_RIDGE).value
