"""Make planning's world from the recorded visits and the fitted model."""

import numpy as np

from lsm.core.arrays import AnyArray
from lsm.core.panel.sizes import pad
from lsm.core.planning.world import Point, World
from lsm.core.regime.expression import Expression
from lsm.data import formulas
from lsm.data import visits as table
from lsm.data.expressions import parse
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.inference.source import BeliefSource
from lsm.procedures.regimes.tracking import require_tracked, tracker_of

_GAPS = 64


def make_world(problem: Problem, source: BeliefSource) -> World:
    visits, settings, states = problem.visits, problem.settings, problem.decisions.states
    (size, count), schema, utility = states.belief.shape, visits.schema, settings.utility
    require_tracked(source.fit.structure, visits)
    first, last = table.first_visits(visits), table.last_visits(visits)
    onward = np.arange(len(visits)) + 1
    onward[last] = np.minimum(np.flatnonzero(first) + 1, np.flatnonzero(last))
    weights, timing = problem.endings.schedule_weights(), problem.decisions.timing
    if not weights.any():
        raise InputError("No patient has a second visit, so no gap between visits is known.")
    gaps, gap_index = _support(problem.endings.gap, weights)
    columns: dict[str, AnyArray] = {}
    conditions: dict[int, tuple[Expression, ...]] = {}
    if any(_reads_health(condition, visits) for condition in settings.feasible.values()):
        for label, condition in settings.feasible.items():
            index, bound = schema.treatment_index(label), formulas.bind(condition, visits, count)
            conditions[index] = (*conditions.get(index, ()), bound.expression)
            columns |= {name: pad(values, size) for name, values in bound.columns.items()}
    measures = np.column_stack([table.values(visits, each) for each in schema.measures])
    known = pad(~np.isnan(table.carry_forward(visits, measures)), size)
    return World(
        tracker=tracker_of(source.fit),
        standardiser=problem.encoder.standardiser(schema),
        recorded=Point(states.replace(columns=columns | states.columns), np.arange(size), known),
        observations=source.panel.observations,
        onward=pad(onward, size),
        gaps=gaps,
        gap_index=pad(gap_index, size),
        gap_weight=pad(weights, size),
        utility=formulas.for_simulation(utility, visits, count)
        if isinstance(utility, str)
        else utility,
        conditions=conditions,
        discounting=problem.decisions.discounting,
        payoff=timing and timing.payoff,
        reads_next=timing and timing.reads_next,
    )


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
