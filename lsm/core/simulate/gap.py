"""The course of one gap between visits: its kernel, how it ends, and what it is worth."""

from functools import partial, reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lsm.core.arrays import AnyArray
from lsm.core.bellman.discounting import Discounting, Number
from lsm.core.bellman.rewards import Passage
from lsm.core.chain.kernel import gap_kernel, gap_kernels
from lsm.core.panel.periods import split_gaps

Position = Int[AnyArray, ""]
Times = Float[AnyArray, " gaps"]
SCHEDULED = -1  # How a gap ends. Each terminal event is its position, and a prompted visit follows.
_HALVINGS = 14  # Within a step this much shorter than the gap, the hazard is taken as constant.
_STEPS = 32  # In a gap, over which a user's `worth` is averaged.


class GapRates(eqx.Module):
    """The rates that a patient meets after a visit at `time`, in each period between `changes`."""

    generators: Float[AnyArray, "periods hidden hidden"]  # Q
    exits: Float[AnyArray, "periods hidden events"]  # d
    prompts: Float[AnyArray, " hidden"] | None = None  # v
    time: Any = 0.0
    changes: tuple[Any, ...] | Float[AnyArray, " changes"] = ()

    @property
    def _endings(self) -> Float[AnyArray, "periods hidden endings"]:
        """The rates of all that cuts a gap short."""
        if self.prompts is None:
            return self.exits
        return jnp.dstack([self.exits, jnp.tile(self.prompts, (len(self.exits), 1))])

    @property
    def _leaving(self) -> Float[AnyArray, "periods hidden"] | None:
        return self._endings.sum(axis=2) if self._endings.size else None

    def _lengths(self, gaps: Times) -> Float[AnyArray, "periods gaps"]:
        if not len(self.changes):
            return gaps[None]
        start, changes = jnp.full(len(gaps), self.time), jnp.asarray(self.changes)
        return split_gaps(start, self.time + gaps, changes)[0].T

    def kernels(self, gaps: Times, shared: bool = False) -> Float[Array, "gaps hidden hidden"]:
        """S(t), whose rows sum to the chance that nothing cuts the gap short."""
        each = jax.vmap(partial(gap_kernel, shared=True)) if shared else gap_kernels
        return reduce(jnp.matmul, each(self.generators, self._lengths(gaps), self._leaving))

    def exits_after(self, gaps: Times) -> Float[Array, "gaps hidden events"]:
        passed = (self.time + gaps)[:, None] > jnp.asarray(self.changes)[None]
        return jnp.asarray(self.exits)[passed.sum(axis=1)]

    def ending(self, key: PRNGKeyArray, state: Position, due: Number) -> tuple[Number, Position]:
        """Draw when and how the gap ends, for a patient in `state` whose visit is `due`.

        It inverts the chance of silence by halving, which costs the same at any rate.
        """
        if (leaving := self._leaving) is None:
            return due, jnp.array(SCHEDULED)
        (time_key, kind_key), tiny = jax.random.split(key), jnp.finfo(leaving.dtype).tiny
        level = jax.random.uniform(time_key, minval=tiny)
        lengths = self._lengths(due[None]) * 0.5 ** np.arange(_HALVINGS + 1)[None]
        kernels = jax.vmap(gap_kernel)(self.generators, lengths, leaving)

        def attempt(now: Any, further: Any) -> tuple[Any, None]:
            """Go further, if the chance of silence stays above the level."""
            tried = now[0] @ further[0], now[1] + further[1]
            return jax.tree.map(partial(jnp.where, tried[0].sum() > level), tried, now), None

        silent = [jax.nn.one_hot(state, leaving.shape[1])]
        for whole in kernels[:, 0]:
            silent.append(silent[-1] @ whole)
        rows = jnp.stack(silent)
        period = (rows[1:-1].sum(axis=1) > level).sum()
        start = rows[period], lengths[:, 0] @ (jnp.arange(len(lengths)) < period)
        row, time = jax.lax.scan(attempt, start, (kernels[period, 1:], lengths[period, 1:]))[0]
        after, step = row @ kernels[period, -1], lengths[period, -1]
        mean_hazard = (jnp.log(row.sum()) - jnp.log(after.sum() + tiny)) / step
        hazard = jnp.maximum(mean_hazard, row @ leaving[period] / row.sum())
        time += jnp.minimum(jnp.log(row.sum() / level) / hazard, step)
        rates = (row + after) @ jnp.asarray(self._endings)[period]
        kind, kept = jax.random.categorical(kind_key, jnp.log(rates)), rows[-1].sum() > level
        return jnp.where(kept, due, time), jnp.where(kept, SCHEDULED, kind)

    def passages(self, discounting: Discounting, gaps: Times) -> Passage:
        """Of gaps that only a terminal event can cut short."""
        (states, events), kernel = self.exits.shape[1:], self.kernels(gaps)
        worth = jnp.broadcast_to(discounting.worth(gaps)[:, None], kernel.shape[:2])
        if not events:
            return Passage(kernel, worth, kernel[..., :0])
        # Each event leads to a state that is kept, and so does the discount, as one more way out.
        living = self.generators - jax.vmap(jnp.diag)(self.exits.sum(axis=2))
        fading = jnp.full((len(living), states, 1), discounting.rate)
        moves = jnp.dstack([living - fading * jnp.eye(states)[None], self.exits, fading])
        moves = jnp.pad(moves, ((0, 0), (0, events + 1), (0, 0)))
        faded = GapRates(moves, moves[..., :0], None, self.time, self.changes)
        kept = faded.kernels(gaps)[:, :states]
        alive = jnp.where(discounting.rate > 0, kept[..., -1] * discounting.horizon, worth)
        if discounting.own is not None:
            alive = self._mean_worth(discounting, gaps)
        return Passage(kernel, alive, discounting.discount * kept[:, :, states:-1])

    def _mean_worth(self, discounting: Discounting, gaps: Times) -> Float[Array, "gaps hidden"]:
        """With an event taken to come in the middle of its step."""
        times = gaps[:, None] * np.linspace(0, 1, _STEPS + 1)[None]
        survival = self.kernels(times.ravel()).sum(axis=2).reshape(*times.shape, -1)
        ends = jnp.column_stack([(times[:, 1:] + times[:, :-1]) / 2, gaps])
        chances = -jnp.diff(survival, axis=1, append=0)
        return (chances * discounting.worth(ends)[:, :, None]).sum(axis=1)
