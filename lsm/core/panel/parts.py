"""A cohort packed in parts of whole patients, for several devices or for the processor's cache.

A likelihood's derivative works in about a kilobyte for each visit. Taken a block at a time, a large
cohort then stays in the cache, and the same memory serves every block.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from lsm.core.arrays import AnyArray, flattened
from lsm.core.blocks import needs_blocks
from lsm.core.panel.layout import Layout
from lsm.core.panel.packed import Rows, VisitTable, pack
from lsm.core.panel.records import Observations, Panel
from lsm.core.panel.sizes import Padding, bucket, pad, padded_size
from lsm.core.panel.units import Units

# The least in a block. With fewer lanes, the filter's steps cost more than the work in them.
_VISITS, _LANES = 4096, 128
_FINE = 16  # Parts differ little, so their sizes are rounded up by a sixteenth at most.


class SplitPanel(eqx.Module):
    """Stands in for a `Panel` in the likelihood and the filter, with the same results."""

    parts: Panel  # Each array has a first axis for the parts, which number their own patients.
    position: Int[AnyArray, " visits"]  # Where each visit is in the flattened parts.
    present: Bool[AnyArray, " visits"]
    patient: Int[AnyArray, " visits"]
    patients: int = eqx.field(static=True)
    units: Units | None

    def map(self, function: Callable[[Any, Panel], Any], model: Any) -> Any:
        """`function` gives per-visit arrays. They come back in the table's order."""
        found = jax.lax.map(lambda part: function(model, part), self.parts)
        return jax.tree.map(lambda each: flattened(each)[self.position], found)


class BlockedPanel(SplitPanel):
    """Its parts are taken in turn."""

    visit: Int[AnyArray, "blocks rows"]
    place: Int[AnyArray, " patients"]  # Where each patient is in the flattened parts.


def add_up(function: Callable[..., tuple[Any, Any]], panel: Any, *by_visit: AnyArray) -> Any:
    """`function(panel, *by_visit)` gives sums over the patients, and arrays with a row for each.

    It sees one block at a time, so let it take any derivative itself.
    """
    if not isinstance(panel, BlockedPanel):
        return function(panel, *by_visit)

    @jax.jit
    def of_block(part: Panel, visit: Int[AnyArray, " rows"]) -> tuple[Any, Any]:
        rows = (jnp.asarray(each)[visit] for each in by_visit)
        return function(part, *(jax.vmap(jnp.multiply)(part.present, each) for each in rows))

    def add(sums: Any, block: tuple[Panel, Any]) -> tuple[Any, Any]:
        own, by_patient = of_block(*block)
        return jax.tree.map(jnp.add, sums, own), by_patient

    blocks = panel.parts, panel.visit
    shapes = jax.eval_shape(of_block, *jax.tree.map(lambda each: each[0], blocks))[0]
    sums, by_patient = jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), blocks)
    return sums, jax.tree.map(lambda each: flattened(each)[panel.place], by_patient)


def split(visits: VisitTable, layout: Layout, rows: Rows, count: int) -> BlockedPanel:
    """In at most `count` parts, with about as many visits in each."""
    codes, size = rows["patient"], padded_size(visits)
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    leaders, part = np.unique(starts * count // len(codes), True, True)[1:]
    edges = np.append(starts[leaders], len(codes))
    groups = [
        {name: each[a:b] for name, each in rows.items()} | {"patient": codes[a:b] - codes[a]}
        for a, b in pairwise(edges)
    ]
    patients, length = bucket(np.bincount(part).max()), bucket(np.diff(edges).max() + 1, _FINE)
    steps = Padding(visits.sizes).at_least("steps", int(np.bincount(codes).max()))
    panels = _of_one_shape(layout, groups, {"visits": length, "steps": steps}, patients)
    place = part * patients + np.arange(len(starts)) - leaders[part]
    position = part[codes] * length + np.arange(len(codes)) - edges[part[codes]]
    return BlockedPanel(
        parts=jax.tree.map(lambda *leaves: np.stack(leaves), *panels),
        position=pad(position.astype(np.int32), size, length - 1),
        present=np.arange(size) < len(codes),
        patient=pad(codes.astype(np.int32), size),
        patients=len(starts),
        units=Units(*(rows[k][starts] for k in Units._fields)) if "site" in rows else None,
        visit=(edges[:-1, None] + np.arange(length)).clip(max=size - 1).astype(np.int32),
        place=place.astype(np.int32),
    )


def in_blocks(visits: VisitTable, layout: Layout) -> BlockedPanel | None:
    """None for a cohort that fits in the cache, or whose histories are too few and long."""
    if not needs_blocks(size := padded_size(visits)):
        return None
    rows = visits.arrays(layout)
    count = size // max(_VISITS, _LANES * int(np.bincount(rows["patient"]).max()))
    return split(visits, layout, rows, count) if count > 1 else None


def _of_one_shape(
    layout: Layout, groups: Sequence[Rows], sizes: dict[str, int], patients: int
) -> list[Panel]:
    richest = max(groups, key=lambda rows: len(rows["patient"]) - rows["patient"][-1])
    example = pack(layout, richest, Padding(sizes))
    padding = Padding(sizes := sizes | {"width": example.gaps.shape[1]})
    for rows in groups:
        pack(layout, rows, padding)
    sizes = {name: bucket(max(needs), _FINE) for name, needs in padding.needs.items()} | sizes
    panels = [pack(layout, rows, Padding(sizes)) for rows in groups]
    blocks = [_alike(each) for each in zip(*(e.observations for e in panels), strict=True)]

    def finished(panel: Panel, *observations: Observations) -> Panel:
        own = panel.initial_inputs, panel.units
        inputs, units = jax.tree.map(lambda each: pad(each, patients, each[0]), own)
        if (panel.lane_gap < 0).all():  # The rates may have no value at covariates of zero.
            panel = replace(panel, covariates=panel.covariates + example.covariates[0])
        return replace(
            panel, observations=observations, patients=patients, initial_inputs=inputs, units=units
        )

    return list(map(finished, panels, *blocks))


def _alike(parts: tuple[Observations, ...]) -> list[Observations]:
    """With as many patterns, and a valid value for a measure that a part never has."""
    most, seen = max(len(e.patterns) for e in parts), [e.observed.any(axis=0) for e in parts]
    valid = [parts[k].values[0, column] for column, k in enumerate(np.argmax(seen, axis=0))]
    return [
        replace(e, values=np.where(own, e.values, valid), patterns=pad(e.patterns, most, True))
        for e, own in zip(parts, seen, strict=True)
    ]
