"""A panel from a table of visits, packed on the host.

Per-visit arrays follow the table's order and end in padding. Patients are laid end to end in lanes
as long as the longest history, so one long history pads nobody else. Equal gaps share a matrix.
"""

import heapq
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Bool, Float, Int, Num, Shaped

from lsm.core.panel.layout import Layout
from lsm.core.panel.periods import advancing_parts, period_inputs, split_gaps
from lsm.core.panel.records import STAYS, CareRecord, Observations, Panel, treatment_in_gap
from lsm.core.panel.sizes import Padding, Sizes, bucket, pad
from lsm.core.panel.units import Units
from lsm.schema.variables import Schema

Rows = Mapping[str, Shaped[np.ndarray, "..."]]  # Each has a row for each visit.
_WIDTHS = np.array([2, 8, 32, 128, 512])


@runtime_checkable
class VisitTable(Protocol):
    """What the core needs of `lsm.Visits`."""

    @property
    def schema(self) -> Schema: ...

    @property
    def sizes(self) -> Sizes | None: ...

    def arrays(self, layout: Layout) -> Rows:
        """The arrays that `pack` takes, with a row for each visit."""


def make_panel(
    visits: VisitTable,
    *,
    blocks: Sequence[Sequence[str]] | None = None,
    rate_covariates: Sequence[str] = (),
    rate_changes: Sequence[float] = (),
    emission_covariates: Mapping[str, Sequence[str]] | None = None,
    initial_covariates: Sequence[str] = (),
    treatment_shift: bool = False,
    care_sees_state: bool = False,
    advancing: Sequence[tuple[str, float]] = (),
) -> Panel:
    """Arrays for a model with one emission for each block of measures.

    By default the Gaussian measures are one block, then the bounded ones, then each other alone.
    `emission_covariates` lists each measure's covariates, and a block's inputs are all of its own.
    With `treatment_shift`, an indicator of each treatment, if it is in force, follows those.
    With `care_sees_state`, the panel has what a model of care reads.
    `advancing` pairs rate covariates with how far they rise in a unit of time, within each gap.
    For a fitted model, `fit.panel` and `fit.panel_of(visits)` know its blocks and labels.
    """
    inputs = rate_covariates, rate_changes, emission_covariates, initial_covariates
    layout = Layout.of(visits.schema, blocks, *inputs, treatment_shift, care_sees_state, advancing)
    return pack(layout, visits.arrays(layout), Padding(visits.sizes))


def common_sizes(
    layout: Layout, cohorts: Sequence[Rows], choose: Callable[[str, list[int]], int]
) -> dict[str, int]:
    """Sizes for several cohorts to share. `choose` picks each, from its name and their needs."""
    sizes: dict[str, int] = {}
    for names in (("visits", "steps", "width"), ("groups", "lanes", "spans")):
        padding = Padding(sizes)  # The later sizes depend on the earlier ones.
        for rows in cohorts:
            pack(layout, rows, padding)
        sizes |= {name: choose(name, padding.needs[name]) for name in names if padding.needs[name]}
    return sizes


def pack(layout: Layout, rows: Rows, padding: Padding) -> Panel:
    """From visits in order of patient and time. Blank measures are NaN, and treatments -1.

    `rows` has `patient`, `gaps`, `treatment`, `measures` and `covariates`. If the layout needs
    them, it has `times`, `event`, `initial`, `prompted`, and each block's `inputs k`, `sets k` and
    `certain k`. A measure with censored cells has their sides in `censored NAME`. A model of care
    reads `care`, and exact times of moves need `watched`. Patients from sites, or with weights,
    have `site` and `weight`.
    """
    patient = rows["patient"]
    size, first = padding.visits(len(patient)), patient != np.concatenate([[-1], patient[:-1]])
    later = np.flatnonzero(~first)
    used, lengths, inputs = _parts(layout, rows, later)
    counts, gap = used.sum(axis=1), used.nonzero()[0]
    drivers = [treatment_in_gap(rows["treatment"], first)[later][gap], inputs]
    if layout.exact_times:  # Only a gap's last part can end in a move.
        kind, last = rows["watched"][later][gap], np.diff(gap, append=-1) != 0
        drivers.append(np.where(last, kind, kind.clip(max=STAYS)))
    grouped, group_drivers, slot = _group_gaps(np.column_stack(drivers), lengths, padding)
    leading_gap = np.full(size, -1, np.int32)
    leading_gap[later] = last_piece = slot[counts.cumsum() - 1]
    pieces = ending = choices = None
    if used.shape[1] > 1:
        slots, spans = np.full(used.shape, -1, np.int32), counts > 1
        slots[used] = slot
        pieces = pad(slots[spans], padding.at_least("spans", int(spans.sum()) + 1), -1)
        leading_gap[later[spans]] = grouped.size + np.arange(spans.sum())
    if layout.events:
        ending, event = np.full(size, -1, np.int32), rows["event"][later]
        place = last_piece // grouped.shape[1] * len(layout.events) + event
        ending[later] = np.where(event < 0, -1, place)
    if layout.care_reads:
        given = np.where(rows["event"] == -1, rows["treatment"], -1).astype(np.int32)
        choices = CareRecord(pad(given, size, -1), pad(rows["care"], size))
    lane_visit, position = _lanes(np.flatnonzero(first), len(patient), size, padding)
    return Panel(
        observations=_blocks(layout, rows, pad(first, size, True)),
        present=np.arange(size) < len(patient),
        patient=pad(patient.astype(np.int32), size),
        gaps=grouped,
        treatment=group_drivers[:, 0].astype(np.int32),
        covariates=group_drivers[:, 1 : 1 + inputs.shape[1]],
        lane_visit=lane_visit,
        lane_gap=leading_gap[lane_visit],
        position=position,
        patients=int(first.sum()),
        treatments=len(layout.treatments),
        initial_inputs=rows["initial"][first] if layout.initial_covariates else None,
        layout=layout,
        pieces=pieces,
        ending=ending,
        events=len(layout.events),
        prompted=pad(rows["prompted"] & ~first, size, False) if layout.prompted else None,
        interval_events=layout.event_times == "interval",
        choices=choices,
        units=Units(rows["site"][first], rows["weight"][first]) if "site" in rows else None,
        watched=group_drivers[:, -1].astype(np.int32) if layout.exact_times else None,
    )


class _Parts(NamedTuple):
    """The stretches of the gaps through which the rates are constant."""

    used: Bool[np.ndarray, "gaps places"]
    lengths: Float[np.ndarray, " parts"]
    inputs: Float[np.ndarray, "parts inputs"]


def _parts(layout: Layout, rows: Rows, later: Int[np.ndarray, " gaps"]) -> _Parts:
    changes, gaps = layout.rate_changes, rows["gaps"][later, None]
    lengths, used = gaps, np.ones_like(gaps, bool)
    if changes:
        lengths, used = split_gaps(rows["times"][later - 1], rows["times"][later], changes)
    period = np.broadcast_to(np.arange(used.shape[1]), used.shape)
    if layout.advancing:
        lengths, at = advancing_parts(lengths)
        each, last = lengths.shape[1] // used.shape[1], (period * used).max(axis=1, keepdims=True)
        # An event or a move takes the rates at the very end, from a part of no length.
        timed = (rows["event"] >= 0) | (rows.get("watched", 0) > STAYS)
        lengths, at = np.hstack([lengths, 0 * gaps]), np.hstack([at, gaps])
        used = np.hstack([used.repeat(each, axis=1), timed[later, None]])
        period = np.hstack([period.repeat(each, axis=1), last])
    own = rows["covariates"][later - 1][used.nonzero()[0]]
    if layout.advancing:
        own = own + np.outer(at[used], layout.drift)
    return _Parts(used, lengths[used], np.hstack([own, period_inputs(period[used], changes)]))


def _blocks(
    layout: Layout, rows: Rows, first: Bool[np.ndarray, " visits"]
) -> tuple[Observations, ...]:
    measures, start, blocks = pad(rows["measures"], len(first), np.nan), 0, []
    for k, block in enumerate(layout.blocks):
        fills = {"inputs": rows.get(f"inputs {k}", [0])[0], "sets": True, "certain": False}
        extras: dict[str, Any] = {
            name: pad(rows[f"{name} {k}"], len(first), fill)
            for name, fill in fills.items()
            if f"{name} {k}" in rows
        }
        sides = [rows.get(f"censored {measure.name}") for measure in block]
        if any(each is not None for each in sides):
            extras["censored"] = tuple(x if x is None else pad(x, len(first)) for x in sides)
        found = _observations(measures[:, start : (start := start + len(block))], first)
        blocks.append(replace(found, **extras) if extras else found)
    return tuple(blocks)


def _observations(
    values: Float[np.ndarray, "visits measures"], first: Bool[np.ndarray, " visits"]
) -> Observations:
    observed = ~np.isnan(values)
    # A visit with nothing observed is masked whole, so it needs no pattern of its own.
    informative = observed | ~observed.any(axis=1, keepdims=True)
    bits = informative @ (1 << np.arange(values.shape[1], dtype=np.int64))
    _, examples, pattern = np.unique(bits, return_index=True, return_inverse=True)
    return Observations.of(values, first, informative[examples], pattern.astype(np.int32))


def _group_gaps(
    drivers: Num[np.ndarray, "gaps drivers"], gaps: Float[np.ndarray, " gaps"], padding: Padding
) -> tuple[
    Float[np.ndarray, "groups width"], Float[np.ndarray, "groups drivers"], Int[np.ndarray, " gaps"]
]:
    """Lay the distinct gaps of each rate matrix in rows of one width."""
    if not len(gaps):
        shape = padding.at_least("groups", 1), padding.exactly("width", 1)
        return np.zeros(shape), np.zeros((shape[0], drivers.shape[1])), np.zeros(0, int)
    keys = np.column_stack([drivers, gaps])
    order = np.lexsort(keys.T[::-1])
    keys, new = keys[order], np.ones(keys.shape, bool)
    new[1:] = keys[1:] - keys[:-1] != 0
    distinct = keys[unseen := new.any(axis=1)]
    inverse = np.empty(len(keys), int)
    inverse[order] = unseen.cumsum() - 1
    matrix = new[unseen, :-1].any(axis=1).cumsum() - 1
    counts = np.bincount(matrix)
    # A row's matrix powers cost about as much as 32 of its gaps.
    costs = np.ceil(counts / _WIDTHS[:, None]).sum(axis=1) * (_WIDTHS + 32)
    cheapest = int(_WIDTHS[costs.argmin()])
    # A gap on its own costs about 4. Only covariates leave many with nothing to share.
    if drivers.shape[1] > 1 and 4 * len(distinct) < costs.min():
        cheapest = 1
    width = padding.exactly("width", cheapest)
    rows = -(-counts // width)
    rank = np.arange(len(distinct)) - (np.cumsum(counts) - counts)[matrix]
    slot = (np.cumsum(rows) - rows)[matrix] * width + rank
    grouped = np.zeros((padding.at_least("groups", int(rows.sum())), width))
    grouped.flat[slot] = distinct[:, -1]
    group_drivers = np.tile(distinct[0, :-1], (len(grouped), 1))
    group_drivers[slot // width] = distinct[:, :-1]
    return grouped, group_drivers, slot[inverse]


def _lanes(
    starts: Int[np.ndarray, " patients"], visits: int, size: int, padding: Padding
) -> tuple[Int[np.ndarray, "steps lanes"], Int[np.ndarray, " padded"]]:
    """Place the longest history first, each in the lane with most space."""
    lengths = np.concatenate([starts[1:], [visits]]) - starts
    steps = padding.at_least("steps", int(lengths.max()))
    lanes = [(0, lane) for lane in range(bucket(-(-size // steps)))]
    places = np.empty((len(starts), 2), int)
    for patient in np.argsort(-lengths, kind="stable").tolist():
        if lanes[0][0] + lengths[patient] > steps:
            heapq.heappush(lanes, (0, len(lanes)))
        places[patient] = used, lane = lanes[0]
        heapq.heapreplace(lanes, (used + int(lengths[patient]), lane))
    width = padding.at_least("lanes", len(lanes))
    step = np.arange(visits) + np.repeat(places[:, 0] - starts, lengths)
    position = (step * width + np.repeat(places[:, 1], lengths)).astype(np.int32)
    lane_visit = np.full((steps, width), size - 1, np.int32)
    lane_visit.flat[position] = np.arange(visits)
    return lane_visit, pad(position, size)
