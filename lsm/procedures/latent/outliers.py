"""Cells so far from the rest of their column that they distort a fit, such as the code -999."""

import shlex
from collections.abc import Iterator

import numpy as np
import pandas as pd

from lsm.core.model.family import Support, family_of, support_of
from lsm.data.visits import Visits
from lsm.errors import listing
from lsm.findings import Finding

# Gaps between a column's bulk and its outliers, in the bulk's standard deviations.
_APART, _CLEARLY_APART, _HARMFUL = 2.5, 10, 20
# More outliers than this, with more values than this, are a group of patients.
_MOST_CELLS, _MOST_CODES = 10, 5
# Of a state's visits. With a lag, the visit after an outlier joins its state too.
_CAPTURED = 0.25
_SKEWED = ("lognormal", "gamma", "negbinomial")  # Judged on a scale where they are not.


def outlier_warnings(visits: Visits, beliefs: np.ndarray) -> Iterator[Finding]:
    """For each measure with outliers, a warning. Its `state` is any that they captured."""
    for measure in visits.schema.measures:
        if measure.records_state:
            continue
        if support_of(measure).high < 99:
            continue  # The reader refuses a code here, as outside the family's support.
        column = pd.to_numeric(visits.table[measure.name], errors="coerce").astype(float)
        found = []
        values = column.to_numpy()
        if measure.family in _SKEWED:
            values = family_of(measure).stabilised(values)
        for gap, far in _tails(values):
            shares = far @ beliefs / np.maximum(beliefs.sum(axis=0), 1e-300)
            captured = len(shares) > 1 and shares.max() > _CAPTURED
            # Heavy tails are there for wild values, but not for one that keeps coming back.
            allowed = measure.levels or (measure.family == "student" and column[far].is_unique)
            if captured or (gap > _HARMFUL and not allowed):
                state = captured * (shares.argmax() + 1)
                found.append((min(gap, _CLEARLY_APART), far.sum(), state, column[far]))
        if found:
            *_, state, cells = max(found, key=lambda each: each[:2])
            harm = f"take over state {state}" if state else "distort the fit"
            remedy = ", or transform the measure" * (support_of(measure) == Support())
            yield Finding(
                "outliers",
                f"Values of {measure.name!r} far from all the others {harm}: {named_cells(cells)}. "
                f"{missing_advice(cells)} Otherwise correct them{remedy}.",
                measure=measure.name,
                cells=len(cells),
                state=int(state) or None,
            )


def _tails(values: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Cut a column at its widest gaps in turn. Yield each gap, and the cells outside the bulk."""
    seen = np.sort(values[np.isfinite(values)])
    distinct, firsts = np.unique(seen, return_index=True)
    steps, firsts = np.diff(distinct), np.append(firsts, len(seen))
    widest = np.argsort(-steps, kind="stable")[:_MOST_CELLS]
    for count, cut in enumerate(widest, 1):
        edges = np.sort([0, *widest[:count] + 1, len(distinct)])
        start, end = edges[np.diff(firsts[edges]).argmax() :][:2]
        bulk, inside = seen[firsts[start] : firsts[end]], distinct[start:end]
        few = len(seen) - len(bulk) <= _MOST_CELLS or len(distinct) - len(inside) <= _MOST_CODES
        most = few and len(inside) > 1 and 2 * len(bulk) > len(seen)
        if most and steps[cut] > _APART * (spread := bulk.std()):
            # The step keeps a rare 2 among zeros and ones from seeming far.
            gap = steps[cut] / max(spread, np.median(np.diff(inside)))
            if gap > _APART:
                yield gap, (values < bulk.min()) | (values > bulk.max())


def named_cells(cells: pd.Series) -> str:
    """Each value with its rows in the source, such as `-999 in rows 7, 102`."""
    groups = ((value, sorted(cells.index[cells == value].tolist())) for value in _codes(cells))
    return "; ".join(
        f"{value:.15g} in row{'s' * (len(rows) > 1)} {listing(rows, 10)}" for value, rows in groups
    )


def missing_advice(cells: pd.Series) -> str:
    flags = (f"--missing {shlex.quote(f'{cells.name}={code:.15g}')}" for code in _codes(cells))
    return f"If that is how a missing value is coded, add {' '.join(flags)} to the options."


def _codes(cells: pd.Series) -> list[float]:
    return cells.value_counts().index.tolist()
