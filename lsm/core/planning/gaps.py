"""How a simulated gap ends, and what it is worth. A gap is a position among the possible ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from lsm.core.arrays import AnyArray, take
from lsm.core.bellman.discounting import Discounting
from lsm.core.bellman.rewards import Passage, passages
from lsm.core.chain.kernel import gap_kernel
from lsm.core.model.rates import Rates


class Timetable(NamedTuple):
    """The recorded times from each visit to the next scheduled one."""

    lengths: Float[AnyArray, " gaps"]  # In increasing order.
    index: Int[AnyArray, " visits"]
    weight: Float[AnyArray, " visits"]
    prompted: Bool[AnyArray, " visits"] | None = None

    def chances(self, times: Any) -> Float[AnyArray, "kinds gaps"]:
        """After a scheduled visit, and after any prompted one. Visits count `times` times."""
        kinds = [True] if self.prompted is None else [~self.prompted, self.prompted]
        totals = jnp.stack(
            [
                jax.ops.segment_sum(self.weight * times * own, self.index, len(self.lengths))
                for own in kinds
            ]
        )
        totals += 1e-9 * totals.sum(axis=0, keepdims=True)  # A kind may have no recorded gap.
        return totals / totals.sum(axis=1, keepdims=True)


class Setting(NamedTuple):
    """What the course of a gap depends on."""

    treatment: AnyArray
    row: AnyArray  # The recorded visit that supplies any rate covariates.
    prompted: AnyArray  # 1 if the gap starts at a prompted visit.


class Scheduled:
    """Gaps that owe nothing to health. `inputs` gives a row's rate covariates, if there are any."""

    def __init__(
        self,
        rates: Rates,
        timetable: Timetable,
        discounting: Discounting,
        inputs: Callable[[AnyArray], AnyArray] | None,
        times: Any,
    ) -> None:
        self.rates, self.discounting, self.inputs = rates, discounting, inputs
        self.lengths, self.due = jnp.asarray(timetable.lengths), timetable.chances(times)
        if inputs is None:
            self.table = jax.vmap(self._tabulate)(jnp.arange(len(rates.design.value)))

    def _tabulate(self, treatment: AnyArray, inputs: Any = None, gaps: Any = slice(None)) -> Any:
        rates = self.rates.generator(treatment, inputs), self.rates.exits(treatment, inputs)
        return passages(self.discounting, *rates, self.lengths[gaps])

    def _passage(self, at: Setting, gap: AnyArray) -> Any:
        if self.inputs is None:
            return take(self.table, (at.treatment, gap))
        return take(self._tabulate(at.treatment, self.inputs(at.row), gap[None]), 0)

    def chances(self, at: Setting, belief: AnyArray) -> Float[AnyArray, " gaps"]:
        """Of each gap, for a patient who will survive it."""
        return self.due[0]

    def draw(self, key: PRNGKeyArray, at: Setting, belief: AnyArray) -> AnyArray:
        """By inversion, so that one key gives two treatments like gaps."""
        totals = jnp.cumsum(self.chances(at, belief))
        return (totals < totals[-1] * (1 - jax.random.uniform(key))).sum()

    def kernel(self, at: Setting, gap: AnyArray) -> Float[AnyArray, "states states"]:
        """Up to a factor."""
        return self._passage(at, gap).kernel

    def course(self, at: Setting, belief: AnyArray, gap: AnyArray) -> tuple[Passage, AnyArray]:
        """The gap's passage, and its length."""
        return self._passage(at, gap), self.lengths[gap]

    def is_prompted(self, gap: AnyArray) -> AnyArray:
        return gap >= len(self.lengths)


class _Endings(NamedTuple):
    """The scheduled visits, then a prompted one in the middle of each stretch between them."""

    kernels: Float[AnyArray, "gaps states states"]  # With the rate of a prompted visit.
    visits: Float[AnyArray, "kinds gaps states"]  # The chance of each ending, from each state.
    # Of a terminal event: its chance, the mean worth of the time to it, and its mean discount.
    events: Float[AnyArray, "kinds 3 events states"]


class Prompted(Scheduled):
    """A gap ends at the scheduled visit, unless illness prompts one first. Silence is evidence."""

    @property
    def _middles(self) -> Float[AnyArray, " gaps"]:
        return self.lengths - jnp.diff(self.lengths, prepend=0) / 2

    def _tabulate(self, treatment: AnyArray, inputs: Any = None, gaps: Any = None) -> _Endings:
        rates, middles = self.rates, self._middles
        own = rates.generator(treatment, inputs), jnp.append(self.lengths, middles)
        silent, waiting = jnp.split(gap_kernel(*own, rates.leaving(treatment, inputs)), 2)
        waiting = waiting * jnp.diff(self.lengths, prepend=0)[:, None, None]
        kernels = jnp.concatenate([silent, waiting * rates.visit_rates[None, None]])
        not_yet_due = jnp.cumsum(self.due[:, ::-1], axis=1)[:, ::-1]
        visits = jnp.hstack([self.due, not_yet_due])[:, :, None] * kernels.sum(axis=2)[None]
        dying = waiting @ rates.exits(treatment, inputs)
        counted = (
            jnp.ones_like(middles),
            self.discounting.worth(middles),
            self.discounting.after(middles),
        )
        events = jnp.einsum("kg,cg,gse->kces", not_yet_due, jnp.stack(counted), dying)
        return _Endings(kernels, visits, events)

    def _endings(self, at: Setting) -> _Endings:
        if self.inputs is None:
            return take(self.table, at.treatment)
        return self._tabulate(at.treatment, self.inputs(at.row))

    def _visits(self, at: Setting, belief: AnyArray) -> Float[AnyArray, " gaps"]:
        if self.inputs is None:  # One product for all settings is cheaper than gathering a table.
            return (self.table.visits @ belief)[at.treatment, at.prompted]
        return self._endings(at).visits[at.prompted] @ belief

    def chances(self, at: Setting, belief: AnyArray) -> Float[AnyArray, " gaps"]:
        visits = self._visits(at, belief)
        return visits / visits.sum()

    def kernel(self, at: Setting, gap: AnyArray) -> Float[AnyArray, "states states"]:
        if self.inputs is None:
            return self.table.kernels[at.treatment, gap]
        return self._endings(at).kernels[gap]

    def course(self, at: Setting, belief: AnyArray, gap: AnyArray) -> tuple[Passage, AnyArray]:
        """Averaged over whether an event comes first, which is known only for the whole belief."""
        visits, events = (
            self._visits(at, belief).sum(),
            self._endings(at).events[at.prompted] @ belief,
        )
        # Scaling by the total takes out the error of the midpoint rule.
        survives, (_, lived, ended) = visits / (total := visits + events[0].sum()), events / total
        kernel, length = self.kernel(at, gap), jnp.append(self.lengths, self._middles)[gap]
        alive, each = survives * self.discounting.worth(length) + lived.sum(), jnp.ones_like(belief)
        kernel = kernel * survives / (belief @ kernel.sum(axis=1))
        return Passage(kernel, alive * each, jnp.outer(each, ended)), length
