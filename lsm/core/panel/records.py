"""The arrays that the likelihood reads.

Per-visit arrays run through each patient's visits in turn. For the filter's scan the same visits
are laid in lanes, which advance side by side, one visit at each step.
"""

from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Real, Shaped

from lsm.core.arrays import AnyArray, namespace
from lsm.core.panel.layout import Layout
from lsm.core.panel.units import Units

# Of a gap: only its ends were seen, or it was watched and had no move, or one move at its end.
UNWATCHED, STAYS, MOVES = range(3)


class Observations(eqx.Module):
    """The measures of one emission. A missing cell holds some valid value, and is masked."""

    values: Float[AnyArray, "visits measures"]
    observed: Bool[AnyArray, "visits measures"]
    previous: Float[AnyArray, "visits measures"]  # The latest earlier value, where `has_previous`.
    has_previous: Bool[AnyArray, "visits measures"]
    patterns: Bool[AnyArray, "patterns measures"]  # Has each row of `observed` with any value.
    pattern: Int[AnyArray, " visits"]
    inputs: Float[AnyArray, "visits inputs"] | None = None  # For the emission's `with_inputs`.
    # For a recorded state: the states that a record without a value names, and if it is right.
    sets: Bool[AnyArray, "visits states"] | None = None
    certain: Bool[AnyArray, " visits"] | None = None
    # For each measure that has censored cells: -2, -1, 1 or 2 for <, <=, >= or > its value, or 0.
    censored: tuple[Int[AnyArray, " visits"] | None, ...] | None = None

    @property
    def sides(self) -> Int[AnyArray, "visits measures"]:
        """`censored`, with zeros for the other measures."""
        xp, zeros = namespace(self.values, self.censored), np.zeros(len(self.values), np.int8)
        columns = self.censored or (None,) * self.values.shape[1]
        return xp.stack([zeros if each is None else each for each in columns], axis=1)

    @classmethod
    def of(
        cls,
        values: Float[AnyArray, "visits measures"],
        first: Bool[AnyArray, " visits"],
        patterns: Bool[AnyArray, "patterns measures"],
        pattern: Int[AnyArray, " visits"],
    ) -> Self:
        """From values with NaN for blanks. `first` marks the visits that nothing precedes."""
        xp = namespace(values, first)
        observed = ~xp.isnan(values)
        known = xp.where(observed, values, 0)
        valid = _from_rows(known, observed.argmax(axis=0)[None])
        previous, has_previous = latest_earlier(known, observed, first)
        filled = xp.where(observed, known, valid)
        return cls(filled, observed, previous, has_previous, patterns, pattern)


class CareRecord(eqx.Module):
    """What a model of care explains, and what it reads."""

    treatment: Int[AnyArray, " visits"]  # -1 where none was recorded.
    inputs: Float[AnyArray, "visits inputs"]  # NaN until a column has had a value.


class Panel(eqx.Module):
    """Every patient's history (H), from `make_panel` or `panel_from_arrays`."""

    observations: tuple[Observations, ...]
    present: Bool[AnyArray, " visits"]  # False on padding.
    patient: Int[AnyArray, " visits"]
    # The gaps, in groups that share a rate matrix.
    gaps: Float[AnyArray, "groups size"]
    treatment: Int[AnyArray, " groups"]
    covariates: Float[AnyArray, "groups covariates"]
    # Each step of each lane has a visit, and the gap that leads to it: -1 starts a patient.
    lane_visit: Int[AnyArray, "steps lanes"]
    lane_gap: Int[AnyArray, "steps lanes"]
    position: Int[AnyArray, " visits"]  # Where each visit is in the flattened lanes.
    patients: int = eqx.field(static=True)
    treatments: int = eqx.field(static=True)
    initial_inputs: Float[AnyArray, "patients inputs"] | None = None
    layout: Layout | None = eqx.field(static=True, default=None)  # Arrays have no names.
    # Gaps in which the rates change, numbered after `gaps`: each part's gap there, or -1.
    pieces: Int[AnyArray, "spans periods"] | None = None
    # For a terminal event, its place in groups x events: the group has the rates at its time.
    ending: Int[AnyArray, " visits"] | None = None  # -1 on any other row.
    events: int = eqx.field(static=True, default=0)
    prompted: Bool[AnyArray, " visits"] | None = None  # False at a first visit.
    # Whether an event lies at some time in the gap before its row, and not at the gap's end.
    interval_events: bool = eqx.field(static=True, default=False)
    choices: CareRecord | None = None
    units: Units | None = None  # None for independent patients who count alike.
    watched: Int[AnyArray, " groups"] | None = None  # If some moves have exact times.


def latest_earlier(
    values: Real[AnyArray, "visits columns"],
    known: Bool[AnyArray, "visits columns"],
    first: Bool[AnyArray, " visits"],
) -> tuple[Real[AnyArray, "visits columns"], Bool[AnyArray, "visits columns"]]:
    """At each visit, the patient's latest known value before it, and whether there is one."""
    xp = namespace(values, known, first)
    rows = xp.where(known | first[:, None], xp.arange(len(first))[:, None], 0)
    rows = np.maximum.accumulate(rows) if xp is np else jax.lax.cummax(rows)
    rows = xp.concatenate([rows[-1:], rows[:-1]])
    exists = _from_rows(known, rows) & ~first[:, None]
    return xp.where(exists, _from_rows(values, rows), 0), exists


def _from_rows(
    values: Shaped[AnyArray, "visits columns"], rows: Int[AnyArray, "rows columns"]
) -> Shaped[AnyArray, "rows columns"]:
    """Each column's cells in its own rows."""
    if isinstance(values, np.ndarray) and isinstance(rows, np.ndarray):
        return values[rows, np.arange(values.shape[1])]
    return jax.numpy.take_along_axis(values, rows, axis=0)


def treatment_in_gap(
    given: Int[AnyArray, " visits"], first: Bool[AnyArray, " visits"]
) -> Int[AnyArray, " visits"]:
    """The treatment through the gap before each visit. A blank (-1) continues the last known."""
    latest, exists = latest_earlier(given[:, None], given[:, None] >= 0, first)
    return namespace(latest).where(exists, latest, -1)[:, 0]
