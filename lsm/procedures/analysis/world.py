"""Make planning's world from the recorded visits and the fitted model."""

import numpy as np

from lsm.core.arrays import AnyArray
from lsm.core.panel.sizes import pad
from lsm.core.planning.gaps import Timetable
from lsm.core.planning.world import Point, World
from lsm.core.regime.expression import Expression
from lsm.core.regime.state import TIME_LEFT
from lsm.core.regime.weights import censoring_weights
from lsm.data import formulas
from lsm.data import visits as table
from lsm.data.expressions import parse
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.procedures.analysis.endings import whole_gap_rows
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.inference.source import BeliefSource
from lsm.procedures.regimes.tracking import replay_of, tracker_of

_GAPS = 64


def make_world(problem: Problem, source: BeliefSource) -> World:
    visits, settings, states = problem.visits, problem.settings, problem.decisions.states
    (size, count), schema, utility = states.belief.shape, visits.schema, settings.utility
    tracker, standardiser = tracker_of(source.fit), problem.encoder.standardiser(schema)
    if tracker.layout.advancing and problem.decisions.discounting.averages:
        raise InputError(
            "A covariate advances, so the rates never settle and the model has no long-run "
            "average. Use a discount, a half-life or a horizon."
        )
    values = np.asarray(standardiser.values(states))[: len(visits)]
    replay = replay_of(tracker, table.first_visits(visits), values, cycle=True)
    timetable, timing = _timetable(problem, size), problem.decisions.timing
    history = formulas.history(visits)
    columns: dict[str, AnyArray] = {name: pad(values, size) for name, values in history.items()}
    conditions: dict[int, tuple[Expression, ...]] = {}
    if any(_reads_health(condition, visits) for condition in settings.feasible.values()):
        for label, condition in settings.feasible.items():
            index, bound = schema.treatment_index(label), formulas.bind(condition, visits, count)
            conditions[index] = (*conditions.get(index, ()), bound.expression)
            columns |= {name: pad(values, size) for name, values in bound.columns.items()}
    measures = np.column_stack([table.values(visits, each) for each in schema.measures])
    known = pad(~np.isnan(table.carry_forward(visits, measures)), size)
    if problem.encoder.horizon is not None:
        states = states.with_time_left(_every_time_left(problem))
    return World(
        tracker=tracker,
        standardiser=standardiser,
        recorded=Point(states.replace(columns=columns | states.columns), np.arange(size), known),
        observations=source.panel.observations,
        replay=replay._replace(onward=pad(replay.onward, size)),
        timetable=timetable,
        utility=formulas.for_simulation(utility, visits, count)
        if isinstance(utility, str)
        else utility,
        conditions=conditions,
        discounting=problem.decisions.discounting,
        payoff=timing and timing.payoff,
        reads_next=timing and timing.reads_next,
    )


def _every_time_left(problem: Problem) -> np.ndarray:
    """A plan needs them all, though few patients may get that far under current care.

    So half of the later visits, and all that are past the horizon, take one at random: more often
    near the horizon, where the values bend. The first visits, where values start, keep theirs.
    """
    left, discounting = problem.decisions.states[TIME_LEFT], problem.decisions.discounting
    gap, (moves, place) = (
        problem.endings.gap_quantile(0.5),
        np.random.default_rng(0).random((2, len(left))),
    )
    assert discounting.limit is not None
    gaps = np.ceil(discounting.limit / gap - 1e-6) * (1 - place**1.5)
    regular = problem.endings.gap_quantile(0.01) > 0.999 * problem.endings.gap_quantile(0.99)
    drawn = (
        discounting.time_left(np.floor(gaps) * gap) if regular else discounting.limit * place**1.5
    )
    moved = (left <= 0) | ((moves < 0.5) & (left < discounting.limit))
    return np.asarray(np.where(moved, drawn, left))


def _reads_health(source: str, visits: Visits) -> bool:
    measures = {measure.name for measure in visits.schema.measures}
    beliefs = any(leaf.kind == "belief" for leaf in parse(source).leaves())
    read = measures & formulas.columns_read(source, visits)
    return beliefs or bool(read or formulas.columns_recalled(source, visits))


def _timetable(problem: Problem, size: int) -> Timetable:
    gaps, weights = problem.endings.gap, problem.endings.schedule_weights()
    if not weights.any():
        raise InputError("No patient has a second visit, so no gap between visits is known.")
    seen, prompted = gaps[weights > 0], None
    if problem.visits.schema.prompted is not None:
        gaps, weights = _until_scheduled(problem.recorded)
        # A prompted visit can come at any time, so the early stretches must be short too.
        seen = np.concatenate([seen, gaps[weights > 0], np.linspace(0, gaps.max(), 200)[1:]])
        prompted = pad(problem.visits.prompted_rows(), size, False)
    edges = np.unique(seen)
    if len(edges) > _GAPS:
        by_rank = np.quantile(seen, np.arange(_GAPS // 2) / (_GAPS // 2))
        spaced = np.geomspace if prompted is None else np.linspace
        edges = np.union1d(by_rank, spaced(edges[0], edges[-1], _GAPS // 2))
    count = 1 if prompted is None and len(edges) == 1 else _GAPS  # Few sizes share their code.
    # Each band stands at the mean of its gaps, and an empty one at its edge.
    index, edges = (
        np.maximum(np.searchsorted(edges, gaps, "right") - 1, 0),
        pad(edges, count, edges[-1]),
    )
    totals = np.bincount(index, weights, count)
    means = np.bincount(index, weights * gaps, count) / np.maximum(totals, 1e-300)
    return Timetable(
        np.where(totals > 0, means, edges), pad(index, size), pad(weights, size), prompted
    )


def _until_scheduled(recorded: Visits) -> tuple[np.ndarray, np.ndarray]:
    """From each visit, the time to the next scheduled one, with a weight for censoring."""
    visit, prompted, times = (
        table.ordinary_visits(recorded),
        recorded.prompted_rows(),
        recorded.times(),
    )
    last, due = table.last_visits(recorded), whole_gap_rows(recorded)
    stops = np.flatnonzero(~prompted | last)
    rows = np.arange(len(times))
    following = np.where(
        last, rows, stops[np.minimum(np.searchsorted(stops, rows, "right"), len(stops) - 1)]
    )
    gaps, censored = times[following] - times, ~(due & ~prompted)[following] | last
    weights, counts = np.zeros(len(gaps)), table.row_weights(recorded)
    for kind in (own for own in (visit & ~prompted, visit & prompted) if own.any()):
        # What is never seen to end, ends at the longest time that it was watched for.
        open_ended = censored[kind] & (gaps[kind] < gaps[kind].max())
        weights[kind] = censoring_weights(gaps[kind], open_ended, (counts * (gaps > 0))[kind])
    return gaps[visit], weights[visit]
