"""A panel from arrays of patients x visits, such as a simulated cohort. JAX can trace it."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real
from numpy.typing import ArrayLike

from lsm.core.panel.periods import period_inputs, split_gaps
from lsm.core.panel.records import Observations, Panel, treatment_in_gap
from lsm.errors import InputError, check_choice

_GROUP_SIZE = 128  # Gaps that share one set of matrix powers.

Gaps = Float[Array, "patients visits"]
Codes = Real[Array, "patients visits"]
Marks = Bool[Array, "patients visits"]


def panel_from_arrays(
    measures: Sequence[ArrayLike],
    gaps: ArrayLike,
    treatment: ArrayLike,
    *,
    treatments: int,
    present: ArrayLike | None = None,
    rate_covariates: ArrayLike | None = None,
    initial_inputs: ArrayLike | None = None,
    emission_inputs: Sequence[ArrayLike | None] | None = None,
    blanks: bool = True,
    event: ArrayLike | None = None,
    events: int = 1,
    state_sets: ArrayLike | None = None,
    certain: ArrayLike | None = None,
    times: ArrayLike | None = None,
    rate_changes: Sequence[float] = (),
    prompted: ArrayLike | None = None,
    treatment_shift: bool = False,
    event_times: str = "exact",
) -> Panel:
    """Like `make_panel`, under `jit`, `vmap` and `grad`.

    Per-visit results have patients x visits rows, with each patient's visits in turn. A bad gap,
    treatment or `present` is an error, or under `jit`, where none can be raised, gives NaN.

    Args:
        measures: For each emission, patients x visits, or patients x visits x columns. NaN is a
            blank, and a categorical measure holds its level's position.
        gaps: The positive time since the previous visit. The first column is not read.
        treatment: The position of the treatment given at each visit. With -1, the last continues.
        treatments: How many treatments there are.
        present: False after a patient's last visit, where the other arrays are not read.
        rate_covariates: Patients x covariates, or patients x visits x covariates. A visit's values
            hold through the gap that follows it.
        initial_inputs: Patients x inputs, for a model with `initial_slopes`.
        emission_inputs: For each emission, None or patients x visits x inputs, for a family that
            has `with_inputs`.
        blanks: False promises that no measure is NaN, which is faster for several columns.
        event: The position of the terminal event that a row is, or -1. Its measures are not read,
            and its gap may be zero. A closing row is one whose measures are all blank.
        events: How many terminal events there are, if `event` is given.
        state_sets: Patients x visits x states. Where an `Observed` or `Misclassified` state is
            blank, the states that the record allows.
        certain: True where a `Misclassified` state is known to be right.
        times: Each visit's time, which `rate_changes` need.
        rate_changes: The times at which the rates change. An indicator of each later period
            follows the rate covariates.
        prompted: True at a visit that illness prompted, for rates that have `prompts`.
        treatment_shift: Add an indicator of the treatment in force to every emission's inputs.
        event_times: With `interval`, an event lies at some time in the gap before its row.
    """
    check_choice("event_times", event_times, ("exact", "interval"))
    gap, given = jnp.asarray(gaps, float), jnp.asarray(treatment)
    seen = jnp.ones(gap.shape, bool) if present is None else jnp.asarray(present, bool)
    blocks = [jnp.atleast_3d(jnp.asarray(block, float)) for block in measures]
    inputs = [
        None if each is None else jnp.atleast_3d(jnp.asarray(each, float))
        for each in emission_inputs or [None] * len(blocks)
    ]
    columns = (each.shape[:-1] for each in (*blocks, *inputs) if each is not None)
    kind = jnp.full(gap.shape, -1) if event is None else jnp.asarray(event)
    sets = None if state_sets is None else jnp.asarray(state_sets, bool)
    sure = None if certain is None else jnp.asarray(certain, bool)
    clock = gap if times is None else jnp.asarray(times, float)
    urged = None if prompted is None else jnp.asarray(prompted) == 1
    shapes = {e.shape for e in (gap, given, seen, kind, sure, clock, urged) if e is not None}
    shapes |= {*columns, gap.shape if sets is None else sets.shape[:-1]}
    if len(shapes) > 1 or gap.ndim != 2 or not isinstance(measures, Sequence):
        raise InputError(
            "Give a list with an array of measures for each emission. Those, gaps, treatment and "
            f"present must all be patients x visits, not {sorted(shapes)}."
        )
    (patients, visits), size = gap.shape, gap.size
    initial = None if initial_inputs is None else jnp.asarray(initial_inputs, float)
    if initial is not None and initial.shape[:-1] != (patients,):
        raise InputError(f"initial_inputs must be patients x inputs, not {initial.shape}.")
    if len(rate_changes) and times is None:
        raise InputError("rate_changes need the times of the visits.")
    after_gap, measured = seen.at[:, 0].set(False).ravel(), seen & (kind < 0)
    gap = _checked(gap, given, seen, kind >= 0, treatments)
    gap = jnp.where(
        after_gap, (gap if event is None else _ended(gap, kind, seen, events)).ravel(), 0
    )
    held = jnp.where(after_gap, treatment_in_gap(given.ravel().astype(int), ~after_gap), -1)
    if treatment_shift:
        marks = jax.nn.one_hot(held.reshape(patients, visits), treatments)
        inputs = [marks if each is None else jnp.dstack([each, marks]) for each in inputs]
    covariates, pieces = jnp.zeros((size, 0)), None
    if rate_covariates is not None:
        covariates = _covariates_in_gap(jnp.asarray(rate_covariates, float), seen)
    if len(rate_changes):
        ends = (jnp.where(after_gap, t.ravel(), 0) for t in (jnp.roll(clock, 1, axis=1), clock))
        lengths, used = split_gaps(next(ends), next(ends), sorted(rate_changes))
        row, period = np.indices(used.shape).reshape(2, -1)
        pieces = jnp.arange(used.size).reshape(used.shape)
        grouped = (lengths + 0 * gap[:, None]).reshape(-1, 1)  # A bad gap keeps its NaN.
        covariates = jnp.hstack([covariates[row], period_inputs(period, rate_changes)])
        held, slot, group = held[row], used.size + jnp.arange(size), (pieces * used).max(axis=1)
    elif rate_covariates is None:
        grouped, held, slot = _group_by_treatment(gap, held, treatments)
        covariates, group = jnp.zeros((len(held), 0)), slot // grouped.shape[1]
    else:
        grouped, slot, group = gap[:, None], jnp.arange(size), jnp.arange(size)
    ending = jnp.where(after_gap & (kind.ravel() >= 0), group * events + kind.ravel(), -1)
    sets = None if sets is None else (sets | ~measured[:, :, None]).reshape(size, -1)
    sure = None if sure is None else sure.ravel()
    lane_visit = np.arange(size).reshape(patients, visits).T
    return Panel(
        observations=tuple(
            replace(_observations(*each, measured, ~after_gap, blanks), sets=sets, certain=sure)
            for each in zip(blocks, inputs, strict=True)
        ),
        present=seen.ravel(),
        patient=np.repeat(np.arange(patients), visits),
        gaps=grouped,
        treatment=held,
        covariates=covariates,
        lane_visit=lane_visit,
        lane_gap=jnp.where(after_gap, slot, -1)[lane_visit],
        position=np.arange(size).reshape(visits, patients).T.ravel(),
        patients=patients,
        treatments=treatments,
        initial_inputs=initial,
        pieces=pieces,
        ending=None if event is None else ending.astype(int),
        events=0 if event is None else events,
        prompted=None if urged is None else (urged & measured).ravel() & after_gap,
        interval_events=event is not None and event_times == "interval",
    )


def _checked(gaps: Gaps, given: Codes, present: Marks, ends: Marks, treatments: int) -> Gaps:
    """The gaps, with NaN for a bad one: JAX would clamp an index, and give a plausible answer."""
    known = (given >= -1) & (given < treatments) & (given % 1 == 0)
    bad = present[:, 1:] & ~(
        jnp.where(ends, gaps >= 0, gaps > 0)[:, 1:] & (known & present)[:, :-1]
    )
    if not isinstance(bad, jax.core.Tracer) and bad.any():
        patient, visit = np.argwhere(bad)[0]
        raise InputError(
            f"The gap at [{patient}, {visit + 1}] must be positive, and follow a present visit "
            f"whose treatment is a position from 0 to {treatments - 1}, or -1."
        )
    return gaps.at[:, 1:].add(jnp.where(bad, jnp.nan, 0))


def _ended(gaps: Gaps, event: Codes, present: Marks, events: int) -> Gaps:
    """The gaps, with NaN for a patient who has a bad event."""
    followed = jnp.roll(present.at[:, 0].set(False), -1, axis=1).at[:, 0].set(True)
    bad = present & (event != -1) & (followed | ~jnp.isin(event, jnp.arange(events)))
    if not isinstance(bad, jax.core.Tracer) and bad.any():
        raise InputError(
            f"The event at {np.argwhere(bad)[0].tolist()} must be -1, or a position from 0 to "
            f"{events - 1} on a patient's last row and not the first."
        )
    return gaps + jnp.where(bad.any(axis=1, keepdims=True), jnp.nan, 0)


def _group_by_treatment(
    gaps: Float[Array, " visits"], treatment: Int[Array, " visits"], treatments: int
) -> tuple[Float[Array, "groups size"], Int[Array, " groups"], Int[Array, " visits"]]:
    """The gaps in rows of one treatment, each row's treatment, and each gap's place."""
    size, kind = min(_GROUP_SIZE, len(gaps)), treatment.clip(-1, treatments - 1) + 1
    counts = jnp.cumsum(jax.nn.one_hot(kind, treatments + 1, dtype=int), axis=0)
    rows = -(-counts[-1] // size)
    slot = (rows.cumsum() - rows)[kind] * size + counts[jnp.arange(len(gaps)), kind] - 1
    groups = len(gaps) // size + treatments + 1  # Each kind leaves at most one row part empty.
    grouped = jnp.zeros(groups * size, gaps.dtype).at[slot].set(gaps).reshape(groups, size)
    return grouped, jnp.zeros(groups, int).at[slot // size].set(kind - 1), slot


def _covariates_in_gap(
    values: Float[Array, "..."], present: Marks
) -> Float[Array, "rows covariates"]:
    if values.shape[:-1] not in (present.shape[:1], present.shape):
        raise InputError(f"rate_covariates must be patients [x visits] x columns: {values.shape}.")
    earlier = values[:, None] if values.ndim == 2 else jnp.roll(values, 1, axis=1)
    read = present.at[:, 0].set(False)[:, :, None]
    return jnp.where(read, earlier, 0).reshape(present.size, -1)


def _observations(
    block: Float[Array, "patients visits measures"],
    inputs: Float[Array, "patients visits inputs"] | None,
    present: Marks,
    first: Bool[Array, " rows"],
    blanks: bool,
) -> Observations:
    values = jnp.where(present[:, :, None], block, jnp.nan).reshape(present.size, -1)
    (size, width), observed = values.shape, ~jnp.isnan(values)
    # Which patterns of blanks occur is not known while tracing, so list all that could.
    if width == 1 or not blanks:
        patterns, pattern = jnp.ones((1, width), bool), jnp.zeros(size, int)
    elif 2**width < size:
        bits = 1 << jnp.arange(width)
        patterns, pattern = (jnp.arange(2**width)[:, None] & bits[None]) > 0, observed @ bits
    else:
        patterns, pattern = observed, jnp.arange(size)
    data = Observations.of(values, first, patterns, pattern)
    if inputs is not None:
        flat = inputs.reshape(size, -1)
        read = observed.any(axis=1, keepdims=True) | (present.reshape(-1, 1) & ~jnp.isnan(flat))
        data = replace(data, inputs=jnp.where(read, flat, 0))
    if blanks or width == 1:
        return data
    # A broken promise leaves its NaN in the likelihood.
    seen = jnp.broadcast_to(present.reshape(-1, 1), values.shape)
    return replace(data, values=jnp.where(seen, values, data.values), observed=seen)
