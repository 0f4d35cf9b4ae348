"""A regime as a small decision tree, which is a regime too."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lsm.core.arrays import AnyArray, namespace
from lsm.core.regime.state import TIME_LEFT, State
from lsm.data.names import find_column
from lsm.data.visits import Visits
from lsm.schema.variables import Schema

_LEAST_LEAF = 0.02  # Of the visits.
_LEAST_AGREEMENT = 0.005  # What a split must add.
_MOST_VISITS = 100_000  # A sample of so many places the splits. All visits then judge them.


class Question(NamedTuple):
    """One input of the tree, in words. `yes` is None for a number."""

    text: str
    yes: str | None = None


class Inputs(eqx.Module):
    """The states' and classes' beliefs, the columns in their own units, and the last treatment."""

    columns: tuple[tuple[str, int], ...] = eqx.field(static=True)  # With their numbers of levels.

    @classmethod
    def of(cls, schema: Schema, timed: bool = False) -> Self:
        """If `timed`, the time left until the horizon is one more column."""
        columns = [(each.name, len(each.levels)) for each in schema.variables]
        return cls(tuple(columns + [(TIME_LEFT, 0)] * timed))

    def __call__(self, state: State) -> AnyArray:
        inputs = [state.belief, state.class_belief]
        for name, levels in self.columns:
            value = state[name][..., None]
            inputs += [value == level for level in range(levels)] or [value]
        return namespace(state).concatenate([*inputs, state.previous], axis=-1)

    def among(self, names: Collection[str], schema: Schema, states: State) -> np.ndarray:
        """Which inputs come from these columns. The time left is always known."""
        beliefs = [False] * (states.belief.shape[-1] + states.class_belief.shape[-1])
        own = [n in (*names, TIME_LEFT) for n, levels in self.columns for _ in range(levels or 1)]
        return np.array(beliefs + own + [schema.treatment in names] * len(schema.treatments))


def tree_columns(names: Sequence[str], visits: Visits) -> list[str]:
    """The treatment's column stands for the last treatment."""
    schema = visits.schema
    known = [*(each.name for each in schema.variables), str(schema.treatment)]
    role, fix = " that a tree can ask about", " Name any other as a covariate."
    names = [known[-1] if e in ("treatment", "previous.treatment") else e for e in names]
    return [find_column(name, known, role, fix) for name in names]


def questions(schema: Schema, names: Sequence[str], inputs: Inputs) -> list[Question]:
    found = [Question(f"P({name})") for name in names]
    for each in schema.variables:
        found += [Question(each.name, str(level)) for level in each.levels] or [Question(each.name)]
    found += [Question("time left")] * ((TIME_LEFT, 0) in inputs.columns)
    return found + [Question("last treatment", str(label)) for label in schema.treatments]


class TreeRegime(eqx.Module):
    """Node n asks if an input exceeds a threshold: no leads to 2n + 1, and yes to 2n + 2.

    A leaf has an infinite threshold. If its treatment is not feasible, the next in rank is given.
    """

    inputs: Inputs
    asks: Int[AnyArray, " nodes"]
    thresholds: Float[AnyArray, " nodes"]
    preferences: Float[AnyArray, "nodes treatments"]

    def __call__(self, state: State) -> AnyArray:
        values, node = self.inputs(state), jnp.array(0)
        asks, thresholds = jnp.asarray(self.asks), jnp.asarray(self.thresholds)
        for _ in range(len(asks).bit_length() - 1):
            child = 2 * node + 1 + (values[asks[node]] > thresholds[node])
            node = jnp.where(jnp.isinf(thresholds[node]), node, child)
        return jnp.where(state.feasible, jnp.asarray(self.preferences)[node], -1).argmax()

    def reach(self, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each node that is in use, parents first, with the rows that reach it."""
        stack = [(0, np.ones(len(values), bool))]
        while stack:
            node, rows = stack.pop()
            yield node, rows
            if not self.is_leaf(node):
                above = values[:, self.asks[node]] > self.thresholds[node]
                stack += [(2 * node + 1, rows & ~above), (2 * node + 2, rows & above)]

    def is_leaf(self, node: int) -> bool:
        return bool(np.isinf(self.thresholds[node]))


def grow(inputs: Inputs, values: np.ndarray, chances: np.ndarray, depth: int) -> TreeRegime:
    """The tree that best imitates these probabilities of each treatment."""
    from sklearn.tree import DecisionTreeRegressor  # Slow to import, and advice needs none of it.

    sample = np.random.default_rng(0).random(len(values)) < _MOST_VISITS / len(values)
    centre = np.median(values[sample], axis=0)  # The learner works in float32.
    # For a deterministic regime, squared error on the indicators is Gini's impurity.
    learner = DecisionTreeRegressor(max_depth=depth, min_samples_leaf=_LEAST_LEAF, random_state=0)
    grown, size = learner.fit(values[sample] - centre, chances[sample]).tree_, 2 ** (depth + 1) - 1
    asks, thresholds = np.zeros(size, int), np.full(size, np.inf)
    preferences = np.zeros((size, chances.shape[1]))
    least = _LEAST_AGREEMENT * len(values)

    def copy(node: int, theirs: int, rows: np.ndarray, inherited: np.ndarray) -> float:
        """Returns the agreement below this node, having pruned the splits that add too little."""
        totals = chances[rows].sum(axis=0)
        preferences[node] = totals / max(rows.sum(), 1) + 1e-3 * inherited
        if grown.children_left[theirs] < 0:
            return totals.max()
        asks[node] = asked = grown.feature[theirs]
        cut = _rounded(grown.threshold[theirs] + centre[asked], values[rows, asked])
        above = values[:, asked] > cut
        split = copy(2 * node + 1, grown.children_left[theirs], rows & ~above, preferences[node])
        split += copy(2 * node + 2, grown.children_right[theirs], rows & above, preferences[node])
        if split - totals.max() < least:
            return totals.max()
        thresholds[node] = cut
        return split

    copy(0, 0, np.ones(len(values), bool), np.zeros(chances.shape[1]))
    return TreeRegime(inputs, asks, thresholds, preferences)


def _rounded(cut: float, values: np.ndarray) -> float:
    """The shortest number that splits the visits almost alike, so that the print is the regime."""
    for digits in range(1, 16):
        short = float(f"{cut:.{digits}g}")
        if ((values > short) != (values > cut)).mean() <= 0.005 and short not in values:
            return short
    return cut
