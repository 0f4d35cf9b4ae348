"""Endings that a table misstates: coded as a measure's value, or dated to the next visit."""

import keyword
import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.findings import Finding
from lsm.schema.labels import Label, plain_label
from lsm.schema.variables import Variable

_FALSE_ALARM = 1e-3  # For a whole table, if follow-up ends whatever the measures are.
_MOST_VALUES = 12  # A numeric measure with more is no code.
_STOPPING = 0.9  # Of those who reach an ending. The rest may have it recorded again.
_PERIODS = 20
# Exact times in whole units, with a visit at every second one, pass for scheduled in 1% at most.
_FEWEST_EVENTS, _ON_SCHEDULE = 10, 0.95


class EndingLevel(NamedTuple):
    """A value of a measure that nobody is seen to leave, and at which follow-up stops."""

    measure: Variable
    code: float  # As in `table.values`.
    rows: np.ndarray  # Where patients reach it.
    others: int  # How many other values the measure has.

    @property
    def label(self) -> Label:
        levels = self.measure.levels
        return levels[int(self.code)] if levels else plain_label(self.code)

    @property
    def condition(self) -> str:
        name, label = self.measure.name, self.label
        plain = name.isidentifier() and not keyword.iskeyword(name)
        return f"{name if plain else f'`{name}`'} == {label!r}"


def stopping_chances(visits: Visits) -> np.ndarray:
    """The share of last rows among each row's like: by visit number, and by time since entry."""
    last, patient, times = table.last_visits(visits), table.patient_codes(visits), visits.times()
    first = np.searchsorted(patient, patient)
    elapsed = times - times[first]
    edges = np.quantile(elapsed, np.linspace(0, 1, _PERIODS + 1))
    strata = np.arange(len(first)) - first, np.searchsorted(edges, elapsed)
    return np.array([np.bincount(s, last)[s] / np.bincount(s)[s] for s in strata])


def ending_levels(visits: Visits) -> list[EndingLevel]:
    """Those of one measure: the recorded state if it has any, or else the one with most rows."""
    coded = {}
    for measure in visits.schema.measures:
        values = table.values(visits, measure)
        codes = pd.unique(values[~np.isnan(values)])
        if measure.levels or len(codes) <= _MOST_VALUES:
            coded[measure] = values, np.sort(codes)
    if not coded:
        return []
    chances, last = stopping_chances(visits), table.last_visits(visits)
    threshold = np.log(_FALSE_ALARM / max(sum(len(codes) for _, codes in coded.values()), 1))
    found: dict[Variable, list[EndingLevel]] = {measure: [] for measure in coded}
    for measure, (values, codes) in coded.items():
        before = table.previous_rows(visits, table.carry_forward(visits, values))
        for code in np.setdiff1d(codes, before[(values != before) & ~np.isnan(values)]):
            reached = (values == code) & (before != code) & ~table.first_visits(visits)
            count, stops = reached.sum(), reached & last
            if not count or stops.sum() < _STOPPING * count:
                continue
            # The chance that so many are last rows, if the value has nothing to do with it.
            ways = -np.log(count + 1) - scipy.special.betaln(
                stops.sum() + 1, count - stops.sum() + 1
            )
            if ways + np.log(chances[:, stops]).sum(axis=1).max() < threshold:
                level = EndingLevel(measure, code, np.flatnonzero(reached), len(codes) - 1)
                found[measure].append(level)
    return max(
        found.values(),
        key=lambda own: (any(e.measure.records_state for e in own), sum(len(e.rows) for e in own)),
    )


def _finding(visits: Visits, levels: list[EndingLevel], harm: str) -> Finding:
    schema, measure, labels = visits.schema, levels[0].measure, [each.label for each in levels]
    condition = " or ".join(each.condition for each in levels)
    patients, left = sum(len(each.rows) for each in levels), levels[0].others + 1 - len(levels)
    declared = schema.terminal is not None
    in_column = schema.terminal_columns == (schema.terminal,)
    terminal = f"({schema.terminal}) or {condition}" if declared and not in_column else condition
    quoted = shlex.quote(terminal) if set(terminal) & set('"`$\\!') else f'"{terminal}"'
    states = f"--states {len(measure.levels) - len(levels)} " if measure.records_state else ""
    if in_column:
        fix = f"Give those rows a label of their own in {schema.terminal!r}, the --terminal column"
        fix += f", and use {states.strip()}" * bool(states)
    else:
        fix = f"Declare it as a terminal event, with {states}--terminal {quoted}"
    if left < 2:
        fix += f", and leave {measure.name!r} out of the measures"
    if not in_column and (declared or len(levels) > 1):
        fix += ". To keep the endings apart, label them in one column and give that as --terminal"
    return Finding(
        "undeclared-ending",
        f"Follow-up stops where {condition}: {patients:,} patients reach that, and none is seen to "
        f"leave it. It looks like death or another ending, {harm}. {fix}.",
        measure=measure.name,
        levels=labels,
        patients=patients,
    )


def ending_warnings(visits: Visits, allowed: np.ndarray, beliefs: np.ndarray) -> list[Finding]:
    """Unless the `allowed` moves already keep patients in the state that such rows are in."""

    def absorbing(level: EndingLevel) -> bool:
        likeliest = beliefs[level.rows].sum(axis=0).argmax()
        return not allowed[int(level.code) if level.measure.records_state else likeliest].any()

    levels = ending_levels(visits)
    harm = "yet the model lets patients come back, so its rates mislead"
    found = [] if all(map(absorbing, levels)) else [_finding(visits, levels, harm)]
    return found + scheduled_events(visits)


def scheduled_events(visits: Visits) -> list[Finding]:
    """Warn if events that are taken as exact come just when the living have their visits.

    A schedule may count from the visit before, from a patient's entry, or by the calendar.
    """
    gaps, times, first = table.gaps(visits), visits.times(), table.first_visits(visits)
    events = visits.event_codes() >= 0
    if visits.schema.event_times != "exact" or events.sum() < _FEWEST_EVENTS:
        return []
    living = ~events & ~first
    booked = living & table.ordinary_visits(visits) & ~visits.prompted_rows()
    digits = 9 - int(np.log10(abs(times).max() or 1))

    def usual(clock: np.ndarray) -> np.ndarray:
        """For each event, whether most of the living who waited until that time had a visit."""
        starts, ends = (clock - gaps).round(digits), clock.round(digits)
        at, seen = ends[events], np.sort(ends[booked])
        waiting = np.sort(starts[living]).searchsorted(at) - np.sort(ends[living]).searchsorted(at)
        return 2 * (seen.searchsorted(at, "right") - seen.searchsorted(at)) > np.maximum(waiting, 2)

    clocks = gaps, times - times[first][table.patient_codes(visits)], times
    count = int((np.any(list(map(usual, clocks)), axis=0) & (gaps[events] > 0)).sum())
    if count < _ON_SCHEDULE * events.sum():
        return []
    share = "All" if count == events.sum() else f"{count:,} of the"
    text = (
        f"{share} {events.sum():,} terminal events fall just when a visit was due, yet their times "
        "are taken as exact. If each is known only to have happened since the visit before, the "
        "rates are wrong: use --event-times interval."
    )
    return [Finding("events-on-schedule", text, events=int(events.sum()), on_schedule=count)]


def refuse_undeclared_endings(visits: Visits) -> None:
    """No decision follows such a row, so a value would leave out what the ending costs."""
    if levels := ending_levels(visits):
        harm = "which a regime's value would ignore, so the advice could favour it"
        raise InputError(_finding(visits, levels, harm))


def final_states(visits: Visits, allowed: np.ndarray, smoothed: np.ndarray) -> np.ndarray:
    """Which states are absorbing and cut follow-up short, given each row's states in hindsight."""
    absorbing = ~allowed.any(axis=1) & (smoothed[visits.event_codes() >= 0].sum(axis=0) < 0.5)
    for level in ending_levels(visits):
        if level.measure.records_state:
            absorbing[int(level.code)] = True
    stops, rows = table.last_visits(visits) @ smoothed, smoothed.sum(axis=0)
    by_chance = (stopping_chances(visits) @ smoothed).max(axis=0)
    early = (stops > _STOPPING * rows) | (stops > by_chance + 3 * np.sqrt(by_chance))
    return absorbing & early & (len(allowed) > 1)
