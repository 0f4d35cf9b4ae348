"""The treatment of each decision, from intervals or from dated doses."""

from numbers import Real

import numpy as np
import pandas as pd

from lsm.data import cells, flow
from lsm.data.building.records import COPY, USED, SourceTable
from lsm.data.building.specification import TreatmentKeys
from lsm.data.building.timeline import rank, snapped
from lsm.errors import InputError

_UNTREATED = "none"


def read(records: SourceTable, keys: TreatmentKeys) -> None:
    """Make each row an interval from `time` to `stop`, with a `name` and a `dose`."""
    if keys.dose is None and (keys.bands or keys.keep_dose or keys.overlaps in ("highest", "sum")):
        raise InputError("Bands, a kept dose, and the highest or the sum of doses need `dose`.")
    if (keys.start is None) != (keys.stop is None):
        raise InputError("Intervals need both `start` and `stop`. Dated doses have only `time`.")
    if keys.name is None and keys.dose is None:
        raise InputError("Say which treatment a row is, by its `name`, its `dose` or both.")
    records.timed(*((keys.start, "start") if keys.start else (keys.time, "time")))
    rows = records.rows
    rows["stop"] = rows.time if keys.stop is None else records.times(keys.stop, "stop")
    if keys.stop and (backward := (rows.stop < rows.time).to_numpy()).any():
        problem = f"is before the row's {keys.start!r}. Correct it, or delete the row."
        raise cells.cell_error(records.column(keys.stop, "stop", rows.index), backward, problem)
    rows["stop"] = snapped(rows.stop.fillna(np.inf) + records.timeline.length(keys.lasts, "lasts"))
    rows["name"] = records.labels(keys.name, "name", rows.index) if keys.name else ""
    records.leave(rows.name.isna(), "left out: has no name")
    rows = records.rows = records.rows.assign(dose=0.0)
    if keys.dose is not None:
        amounts = records.amounts(keys.dose, "dose", rows.index)
        amounts["value"] = amounts.value.where(amounts.side == 0)
        records.require_numbers(keys.dose, "dose", amounts)
        rows["dose"] = np.nan  # A blank dose is a treatment that is not known, and not a gap.
        for _, doses in amounts.value.dropna().groupby(rows.name, observed=True):
            rows.loc[doses.index, "dose"] = records.in_one_unit(doses, keys.unit, keys.units)
    if keys.overlaps != "sum":
        records.leave(rows.duplicated(), COPY)


def assign(
    records: SourceTable, keys: TreatmentKeys, decisions: pd.DataFrame, step: float | None
) -> dict[str, np.ndarray]:
    """`decisions` have their patient's `end`, and `step` is the grid's."""
    pairs = _pairs(records, keys, decisions, step)
    records.mark(records.rows.index, "left out: covers no decision")
    records.mark(pairs.index, f"left out: overlaps, and is not the {keys.overlaps}")
    pairs = _resolved(pairs, keys.overlaps)
    records.mark(pairs.index, USED)
    if pairs.empty:
        raise InputError("No row covers a decision. Check the times, `within` and `lasts`.")
    pairs = pairs.drop_duplicates(["decision", "name", "dose"])
    pairs = pairs.assign(label=_labels(records, pairs, keys))
    if keys.overlaps == "combine":
        joined = pairs.sort_values("label", key=lambda x: x.astype(str)).groupby("decision").label
        label = joined.agg(lambda x: None if x.isna().any() else " + ".join(map(str, x.unique())))
        dose = pairs.groupby("decision").dose.first().where(joined.size() == 1)
    else:
        fix = "Correct them, or choose a rule for `overlaps` that tells them apart."
        records.clash(pairs, ["decision"], f"give one decision different treatments. {fix}")
        label, dose = (pairs.set_index("decision")[part] for part in ("label", "dose"))
    found = pd.DataFrame({"treatment": label.astype(object), flow.DOSE: dose})
    found = _with_gaps(found, keys, decisions)
    return {name: found[name].to_numpy() for name in found.columns[: 1 + keys.keep_dose]}


def _pairs(
    records: SourceTable, keys: TreatmentKeys, decisions: pd.DataFrame, step: float | None
) -> pd.DataFrame:
    """Each row, once for each decision at which it is in force or after which it soon starts."""
    rows, timeline = records.rows, records.timeline
    moments = keys.stop is None and not keys.lasts
    if keys.start and not keys.lasts:
        records.question_clock(keys.start, rows.time, decisions.time)
    if moments and timeline.coarser(rows.time, decisions.time):
        raise InputError(
            f"{keys.time!r} has no time of day, but the decisions do, so a dose could be given to "
            "the day before. Set lasts = '1 day', or give the times."
        )
    if keys.within is None:
        within = step if step and moments else 0
    else:
        within = timeline.length(keys.within, "within")
    if within and keys.overlaps == "sum" and not moments:
        raise InputError("With `within`, a sum would add an interval to the one that it replaces.")
    following = decisions.groupby("patient").time.shift(-1).fillna(decisions.end)
    reach = decisions.assign(time=snapped(np.fmin(decisions.time + within, following)))
    low = np.minimum(
        rank(decisions, rows.patient, rows.time, inclusive=False),
        rank(reach, rows.patient, rows.time, inclusive=True),
    )
    high = np.maximum(
        rank(decisions, rows.patient, rows.stop, inclusive=False),
        rank(decisions, rows.patient, rows.time, inclusive=True),
    )
    counts = high - low
    places = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - high, counts)
    return rows.take(np.repeat(np.arange(len(rows)), counts)).assign(decision=places)


def _resolved(pairs: pd.DataFrame, rule: str) -> pd.DataFrame:
    """Doses of different drugs are never compared or added."""
    if rule in ("latest", "earliest"):
        start = pairs.groupby("decision").time.transform("max" if rule == "latest" else "min")
        return pairs[pairs.time == start]
    if rule not in ("highest", "sum"):
        return pairs
    drugs = pairs.assign(blank=pairs.dose.isna()).groupby(["decision", "name"], observed=True)
    dose = drugs.dose.transform("sum" if rule == "sum" else "max")
    dose = pd.Series(snapped(dose), dose.index).mask(drugs.blank.transform("any"))
    return pairs.assign(dose=dose)[(rule == "sum") | ~(snapped(pairs.dose) < dose)]


def _labels(records: SourceTable, pairs: pd.DataFrame, keys: TreatmentKeys) -> np.ndarray:
    names = np.asarray(pairs.name, object)
    if keys.dose is None:
        return names
    doses = pd.Series(snapped(pairs.dose))
    if keys.bands:
        floors = [*keys.bands.values()]
        if not all(isinstance(x, Real) for x in floors) or len(set(floors)) < len(floors):
            raise InputError("`bands` gives each its lowest dose, as in { low = 0, high = 60 }.")
        bands = pd.Series(keys.bands).sort_values()
        if (under := (doses < bands.iloc[0]).to_numpy()).any():
            problem = f"is below the lowest band, which starts at {bands.iloc[0]:g}."
            raise cells.cell_error(records.column(keys.dose, "dose", pairs.index), under, problem)
        doses = pd.cut(doses, [*bands, np.inf], right=False, labels=bands.index)
    found = cells.labels(doses, from_file=False)
    if keys.name is not None:
        found = (pd.Series(names).astype(str) + " " + found.astype(str)).where(found.notna())
    return found.to_numpy(object)


def _with_gaps(found: pd.DataFrame, keys: TreatmentKeys, decisions: pd.DataFrame) -> pd.DataFrame:
    covered = decisions.index.isin(found.index)
    if keys.gaps == "error" and not covered.all():
        raise InputError(
            f"No row covers {(~covered).sum():,} of the {len(covered):,} decisions. Say what that "
            "means: set `gaps` to 'none' if the patient was untreated, 'previous' if the "
            "treatment went on, or 'blank' if it is not known."
        )
    source = decisions.index.to_series().where(covered)
    if keys.gaps == "previous":
        source = source.groupby(decisions.patient).ffill()
    found = found.reindex(source.fillna(-1).astype(int)).set_axis(decisions.index)
    if keys.gaps == "none":
        plain = keys.name is None and not keys.bands
        found.loc[~covered, "treatment"] = 0 if plain else _UNTREATED
        found.loc[~covered, flow.DOSE] = 0.0
    return found
