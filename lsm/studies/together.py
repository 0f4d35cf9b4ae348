"""Several clinicians in one program, which compiles the scenario and draws its numbers once."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lsm.core.simulate.scenario import AbstractScenario, Moment
from lsm.core.simulate.simulator import AbstractClinician, checked_decision

_AXIS = "clinicians"


class Together(AbstractClinician):
    """Within `each`, it decides as a different one of its clinicians along the mapped axis."""

    groups: tuple[AbstractClinician, ...]  # Those of one form are stacked.
    counts: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, clinicians: Sequence[AbstractClinician]) -> tuple[Self, list[int]]:
        """With the position that each of its members has among `clinicians`."""
        alike: dict[Any, list[int]] = defaultdict(list)
        for index, clinician in enumerate(clinicians):
            alike[form_of(clinician)].append(index)
        groups = [stacked([clinicians[index] for index in group]) for group in alike.values()]
        order = [index for group in alike.values() for index in group]
        return cls(tuple(groups), tuple(map(len, alike.values()))), order

    def each(self, function: Callable[[], Any]) -> Any:
        """The results of `function` for every member, on the second axis."""
        return jax.vmap(function, out_axes=1, axis_name=_AXIS, axis_size=sum(self.counts))()

    def _by_group(self, function: Callable[..., Any], memories: Any, seen: Any) -> list[Any]:
        seen, ends = jax.lax.all_gather(seen, _AXIS), np.cumsum(self.counts).tolist()
        return [
            eqx.filter_vmap(function)(group, memory, _rows(seen, end - count, end))
            for group, memory, count, end in zip(
                self.groups, memories, self.counts, ends, strict=True
            )
        ]

    def blank_memory(self, first: Moment) -> Any:
        def blank(clinician: AbstractClinician, _: None, first: Moment) -> Any:
            return clinician.blank_memory(first)

        return self._by_group(blank, [None] * len(self.groups), first)

    def decide(
        self, scenario: AbstractScenario, memory: Any, now: Moment, previous: Array
    ) -> tuple[Array, Any]:
        def one(clinician: AbstractClinician, own: Any, seen: tuple[Moment, Array]) -> Any:
            return checked_decision(scenario, clinician, own, *seen)

        chances, memories = zip(*self._by_group(one, memory, (now, previous)), strict=True)
        return jnp.concatenate(chances)[jax.lax.axis_index(_AXIS)], list(memories)


def _rows(tree: Any, start: int, end: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[start:end], tree)


def form_of(tree: Any) -> tuple[Any, ...]:
    """Trees of one form can be `stacked`."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(leaf.shape if eqx.is_array(leaf) else leaf for leaf in leaves)


def stacked(trees: Sequence[Any]) -> Any:
    """Their arrays along a new first axis. All else must be equal."""
    return jax.tree.map(lambda *each: np.stack(each) if eqx.is_array(each[0]) else each[0], *trees)
