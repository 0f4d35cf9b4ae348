"""Ways in which a utility may not weigh the terminal events as its writer meant."""

from collections.abc import Iterator

import numpy as np

from lsm.core.arrays import one_hot
from lsm.data.formulas import columns_read
from lsm.errors import listing
from lsm.findings import Finding
from lsm.procedures.analysis.problem import Problem

_FEWEST_VISITS = 10  # Whose mean utility says anything of a state under a treatment.


def event_warnings(problem: Problem) -> Iterator[Finding]:
    schema, settings = problem.visits.schema, problem.settings
    if not schema.events:
        return
    if len(alike := settings.whole_criterion.unvalued(schema.events)) > 1:
        yield Finding(
            "events-share-value",
            f"The terminal events {listing(alike)} are all worth zero, so the regime cannot tell a "
            "good ending from a bad one, and gains by putting off either. Give each its value with "
            f'--terminal-utility "{alike[0]}=VALUE" (in Python, terminal_utility={{...}}). If they '
            "are alike, say so with --terminal-utility 0.",
            events=alike,
        )
    if share := _worse_than_every_event(problem):
        gap = np.asarray(problem.endings.gap_quantile(0.5))
        level = float(problem.event_values.min() / problem.decisions.discounting.for_ever(gap))
        yield Finding(
            "prefers-event",
            f"The utility is below {level:.3g} at {share:.1%} of visits. That counts as worse than "
            f"the terminal event ({listing(schema.events)}), so the regime may prefer the event. "
            "Unless you mean that, add a constant to the utility, or lower --terminal-utility.",
            share=share,
        )
    marks = set(schema.terminal_columns) - {measure.name for measure in schema.measures}
    if isinstance(settings.utility, str) and marks & columns_read(settings.utility, problem.visits):
        yield Finding(
            "utility-reads-event",
            "The utility reads the terminal event's column, but never sees an event there: a "
            "utility that reads next. is 0 in the gap that ends in one. To give the event a cost, "
            "use --terminal-utility.",
        )


def _worse_than_every_event(problem: Problem) -> float:
    """The share of such visits, or zero if only noise takes the utility there.

    It is more than noise if it holds on average: in some state under some treatment, or at the
    visits that follow those.
    """
    decisions, margin = problem.decisions, problem.lasting_values - problem.event_values.min()
    if not (below := margin < -1e-9 * np.ptp(problem.value_range)).any():
        return 0.0
    rows = np.flatnonzero(decisions.weight > 0)
    given = one_hot(decisions.treatment[rows], decisions.rare.shape[1])
    states = decisions.states.hidden[rows].T
    in_state = ((states * margin) @ given < 0) & (states @ given >= _FEWEST_VISITS)
    adjacent = (np.diff(rows) == 1) & (np.diff(decisions.patient[rows]) == 0)
    following = margin[1:][below[:-1] & adjacent]
    if len(following) < _FEWEST_VISITS:  # Too few to show that it passes.
        lasts = below.sum() >= 3 * _FEWEST_VISITS
    else:
        lasts = following.mean() < 0
    return float(below.mean()) if in_state.any() or lasts else 0.0
