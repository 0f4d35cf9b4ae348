"""One step of the process that planning assumes.

The fitted model supplies the hidden state and the measures. Gaps are drawn from the recorded ones.
What the model does not describe (covariates, blanks, availability) replays a recorded patient's
visits, and starts over when they run out.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lsm.core.chain.kernel import transition_matrices
from lsm.core.chain.online import Tracker, observation, regressors
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Observations
from lsm.core.panel.sizes import pad
from lsm.core.regime.state import Encoder, State
from lsm.core.regime.utility import UtilityFunction
from lsm.data import formulas
from lsm.data import visits as table
from lsm.data.expressions import parse
from lsm.data.visits import Visits, baseline_covariates
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.regimes.translation import Expression

_GAPS = 64


class Point(NamedTuple):
    """A visit, real or simulated."""

    state: State
    row: Array  # The recorded visit that it replays.
    known: Bool[Array, " measures"]  # Whether each measure has had a value yet.


class World(eqx.Module):
    tracker: Tracker
    recorded: Point  # Every recorded visit.
    observations: tuple[Observations, ...]
    onward: Int[Array, " visits"]  # The row to replay next.
    drivers: Float[Array, "visits covariates"]
    gaps: Float[Array, " gaps"]
    gap_index: Int[Array, " visits"]  # Of the gap that follows each visit,
    gap_weight: Float[Array, " visits"]  # and its weight.
    mean: Array
    scale: Array
    utility: UtilityFunction
    conditions: dict[int, tuple[Expression, ...]]  # Feasibility that depends on health.

    @classmethod
    def of(
        cls,
        visits: Visits,
        fit: FittedModel,
        states: State,
        encoder: Encoder,
        weights: np.ndarray,
        utility: str | UtilityFunction,
        feasible: Mapping[Any, str],
    ) -> Self:
        size, schema = len(states.belief), visits.schema
        first, last = table.first_visits(visits), table.last_visits(visits)
        onward = np.arange(len(visits)) + 1
        onward[last] = np.minimum(np.flatnonzero(first) + 1, np.flatnonzero(last))
        gaps, gap_index = _support(np.roll(table.gaps(visits), -1), weights * ~last)
        extra: dict[str, Any] = {}
        conditions: dict[int, tuple[Expression, ...]] = {}
        if any(_reads_health(source, visits) for source in feasible.values()):
            for label, source in feasible.items():
                index, found = (
                    schema.treatment_index(label),
                    Expression.of(source, visits, fit.states, extra),
                )
                conditions[index] = (*conditions.get(index, ()), found)
        columns = states.columns | {key: pad(values, size) for key, values in extra.items()}
        measures = np.column_stack([table.values(visits, each) for each in schema.measures])
        known: Any = pad(~np.isnan(table.carry_forward(visits, measures)), size)
        drivers = baseline_covariates(visits, fit.structure.rate_covariates).values()
        if isinstance(utility, str):
            utility = Expression.of(utility, visits, fit.states)
        arrays: Any = (
            Tracker.of(fit, None),
            Point(states.replace(columns=columns), np.arange(size), known),  # type: ignore[arg-type]
            fit.panel_of(visits).observations,
            pad(onward, size),
            pad(np.column_stack([np.zeros((len(visits), 0)), *drivers]), size),
            *(gaps, pad(gap_index, size), pad(weights * ~last, size)),
            *(encoder.mean, encoder.scale, utility, conditions),
        )
        return cls(*arrays)

    @property
    def model(self) -> LatentModel:
        return self.tracker.model

    def under(self, model: LatentModel) -> Self:
        return eqx.tree_at(lambda world: world.tracker.model, self, model)

    def at(self, rows: Array) -> Point:
        return jax.tree.map(lambda values: values[rows], self.recorded)

    def gap_chances(self, times: Array | float = 1.0) -> Float[Array, " gaps"]:
        """With each visit counted `times` times."""
        totals = jax.ops.segment_sum(self.gap_weight * times, self.gap_index, len(self.gaps))
        return totals / totals.sum()

    def mover(self) -> Callable[[Array, Array, Array], Float[Array, "states states"]]:
        """The transition matrix, as a function of a treatment, a gap's index and a row."""
        generator = self.model.rates.generator
        if self.drivers.shape[1]:
            return lambda treatment, gap, row: transition_matrices(
                generator(treatment, self.drivers[row]), self.gaps[gap][None]
            )[0]
        generators = jax.vmap(generator)(jnp.arange(len(self.model.rates.design.value)))
        matrices = jax.vmap(transition_matrices, (0, None))(generators, self.gaps)
        return lambda treatment, gap, row: matrices[treatment, gap]

    def _values(self, state: State) -> Array:
        return jnp.stack([state[variable.name] for variable in self.tracker.variables])

    def draw(self, key: PRNGKeyArray, point: Point, hidden: Array) -> Float[Array, " measures"]:
        """Every measure of the next visit, whether or not it will be recorded."""
        lagged = point.known[np.array(self.tracker.blocks[0])]
        drawn = self.tracker.draw(key, hidden, self._values(point.state), lagged)
        return drawn[: len(point.known)]

    def log_densities(self, point: Point, measures: Array) -> Float[Array, "2 states"]:
        """Of all the next visit's measures, and of those that it records."""
        earlier, row, whole, seen = self._values(point.state), self.onward[point.row], [], []
        for places, real in zip(self.tracker.blocks, self.observations, strict=True):
            block = np.array(places)
            whole.append(
                one := observation(measures[block], earlier[block], point.known[block][None])
            )
            blanks = real.observed[row][None], real.patterns, real.pattern[row][None]
            seen.append(eqx.tree_at(lambda o: (o.observed, o.patterns, o.pattern), one, blanks))
        return jnp.concatenate([self.model.log_densities(each) for each in (whole, seen)])

    def arrive(
        self, point: Point, treatment: Array, measures: Array, belief: Array
    ) -> tuple[Point, Array]:
        """The next visit, and the utility of getting there."""
        row, count = self.onward[point.row], len(measures)
        replayed = self.at(row).state
        order = np.argsort(np.concatenate(self.tracker.blocks))
        seen = jnp.concatenate([data.observed[row] for data in self.observations])[order]
        previous = jax.nn.one_hot(treatment, len(replayed.previous))

        def state_with(shown: Array) -> State:
            values = self._values(replayed).at[:count].set(shown)
            named = {
                each.name: value for each, value in zip(self.tracker.variables, values, strict=True)
            }
            features = (regressors(self.tracker.variables, values) - self.mean) / self.scale
            return State(belief, features, previous, replayed.feasible, replayed.columns | named)

        state = state_with(jnp.where(seen, measures, self._values(point.state)[:count]))
        if self.conditions:
            feasible = jnp.ones_like(state.feasible)
            for index, conditions in self.conditions.items():
                holds = jnp.stack([each.holds(state) for each in conditions]).all()
                feasible = feasible.at[index].set(holds)
            state = state.replace(feasible=jnp.where(feasible.any(), feasible, state.feasible))
        outcome = state_with(measures).replace(feasible=state.feasible)
        utility = jnp.asarray(self.utility(point.state, treatment, outcome), float)
        return Point(state, row, point.known | seen), utility


def _reads_health(source: str, visits: Visits) -> bool:
    measures = {measure.name for measure in visits.schema.measures}
    beliefs = any(leaf.kind == "belief" for leaf in parse(source).leaves())
    return beliefs or bool(measures & formulas.columns_read(source, visits))


def _support(gaps: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct gaps, or if they are many, the means of narrow bands. Then each gap's place."""
    edges = np.unique(gaps[weights > 0])
    if len(edges) > _GAPS:
        by_rank = np.quantile(gaps[weights > 0], np.arange(_GAPS // 2) / (_GAPS // 2))
        edges = np.union1d(by_rank, np.geomspace(edges[0], edges[-1], _GAPS // 2))
    index = np.maximum(np.searchsorted(edges, gaps, "right") - 1, 0)
    totals = np.bincount(index, weights, _GAPS)
    return np.bincount(index, weights * gaps, _GAPS) / np.maximum(totals, 1e-300), index
