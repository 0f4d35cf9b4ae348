"""Histories that the model's form rules out, whatever its parameters."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from lsm.compiling import compiled
from lsm.core.chain.filtering import AnyPanel, run_filter
from lsm.core.model.latent import LatentModel
from lsm.core.parameters import Fixed, from_vector, to_vector
from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import InputError, listing
from lsm.findings import Finding
from lsm.procedures.latent.moves import written
from lsm.procedures.latent.structure import Structure
from lsm.schema.labels import plain_label

_FEWEST_ROWS, _NEARLY_ALL, _BY_CHANCE = 20, 0.9, 1e-6


def check_histories(
    visits: Visits, structure: Structure, model: LatentModel, panel: AnyPanel
) -> None:
    """Refuse a move that is forbidden, naming the patient and the rows."""
    measure, events = visits.schema.state_measure, visits.event_codes()
    if measure is None and structure.moves[:, structure.states :].all():
        return
    # With one move in the longest gap, no possible history is so unlikely that it underflows.
    rates = from_vector(model.rates, 0 * to_vector(model.rates))
    slow = replace(rates, time_unit=Fixed(np.asarray(table.gaps(visits).max())))
    terms = compiled(run_filter)(replace(model, rates=slow), panel)[1]
    impossible = np.isneginf(terms)[: len(visits)]
    if not impossible.any():
        return
    row, patient = int(impossible.argmax()), table.patient_codes(visits)
    known = np.ones(len(visits), bool) if measure is None else table.measured(visits, [measure])
    earlier = np.flatnonzero((known & (patient == patient[row]))[:row])[-1:].tolist()

    def described(at: int) -> str:
        if events[at] >= 0:
            shown = plain_label(visits.schema.events[events[at]])
        else:
            shown = plain_label(visits.table[measure.name].iloc[at]) if measure else "a visit"
        return f"{shown!r} in row {visits.table.index[at]}"

    # After a patient's first impossible row the belief is wrong, so later ones prove nothing.
    codes, firsts = np.unique(patient[impossible], return_index=True)
    first, *others = map(visits.patients.__getitem__, codes)
    rows = visits.table.index[impossible][firsts[1:]].tolist()
    at_once = " in no time" * bool(earlier and table.gaps(visits)[row] == 0)
    errors = " or --errors" * (structure.errors is not None)
    exact = measure is not None and not errors
    raise InputError(
        f"Patient {first!r} goes from "
        f"{' to '.join(map(described, [*earlier, row]))}{at_once}, which the model forbids after "
        f"the earlier rows: its moves are {written(structure.moves, structure.targets)}. Correct "
        f"the rows, or allow more with --transitions{errors}."
        + " If stages are recorded with error, use :misclassified." * exact
        + f" The same holds for patients {listing(others, 8)}, first in rows {listing(rows, 8)}."
        * bool(others)
    )


def exact_time_warnings(visits: Visits) -> Iterator[Finding]:
    """At visits, even states that mixed at once would often be found unchanged."""
    measure = visits.schema.state_measure
    if measure is None or visits.schema.exact_times:
        return
    state = table.values(visits, measure)
    before = table.previous_rows(visits, state)
    # A last row closes follow-up, unless a closing row or an event does.
    rows = ~np.isnan(state + before) & ~table.last_visits(visits)
    count, moved = int(rows.sum()), int((state != before)[rows].sum())
    if count < _FEWEST_ROWS or moved < _NEARLY_ALL * count:
        return
    same = np.square(np.bincount(state[~np.isnan(state)].astype(int)) / (~np.isnan(state)).sum())
    if scipy.special.bdtr(count - moved, count, same.sum()) < _BY_CHANCE:
        yield Finding(
            "looks-like-exact-times",
            f"{measure.name!r} changes at {moved:,} of the {count:,} rows between a patient's "
            "first and last, as it does if each row is the moment of a move. Read as visits, such "
            "rows give rates that are far too high. If they are moves, use --exact-times.",
            rows=count,
            moves=moved,
        )


def first_state_notes(visits: Visits, model: LatentModel) -> list[str]:
    if model.first_states is None:
        return []
    count = int((visits.state_sets()[table.first_visits(visits)].sum(axis=1) > 1).sum())
    return [
        f"The first state is uncertain for {count:,} of the patients. Each state that their first "
        "row allows has the same weight, as in msm."
    ] * bool(count)
