"""A table with one row for each patient, and the time in its columns' names."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from lsm.data.columns import Columns
from lsm.data.rows import left_out
from lsm.data.times import DAYS
from lsm.errors import InputError, listing
from lsm.findings import Finding
from lsm.schema.labels import name_key

# Each unit under its last spelling. Alone, m is a month; t, v and the like only count.
_UNITS = {f"{names}{'|m' * ('month' in names)}": names.split("|")[-1][:-1] for names in DAYS}
_LENGTHS = dict(zip(_UNITS.values(), DAYS.values(), strict=True))
_UNIT, _NUMBER, _JOINT = "|".join(_UNITS), r"\d+(?:\.\d+)?", "[_. -]"
# A lone letter must touch its number, so that vit_d_6 is vit_d at 6.
_WORD = rf"(?:(?P<before>{_UNIT})|t|time|v|visit|wave)(?:(?<=[a-z]{{2}}){_JOINT})?"
_TIME = (
    rf"(?:{_WORD})?(?P<number>(?:(?<=[_. ])-)?{_NUMBER})"
    rf"(?(before)|(?:{_JOINT}?(?P<after>{_UNIT}))?)"
    "|baseline|base|bl"
)
# The last, as in score6, is tried only if no column has a clearer form.
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?P<stem>.+?){_JOINT}+?(?:{_TIME})",
        rf"(?:{_TIME}){_JOINT}+(?P<stem>.+)",
        rf"(?P<stem>.*?\D)(?P<number>{_NUMBER})(?P<after>{_UNIT})?",
    )
]


class _Timed(NamedTuple):
    stem: str
    number: float
    unit: str


class Lengthened(NamedTuple):
    table: Columns
    unit: str  # Of the times, or "" if the names give none.
    sources: dict[str, list[str]]  # Of each column that was gathered from several.


def _timed_columns(names: Iterable[str], least: int) -> dict[str, _Timed]:
    """In the first form in which some stem has `least` times."""
    for form in _FORMS:
        found, spellings = {}, dict[str, str]()
        for name in names:
            if match := form.fullmatch(name):
                parts = match.groupdict("")
                word = (parts["after"] or parts.get("before", "")).lower()
                unit = next((u for spelled, u in _UNITS.items() if re.fullmatch(spelled, word)), "")
                stem = spellings.setdefault(name_key(parts["stem"]), parts["stem"])
                found[name] = _Timed(stem, float(parts["number"] or 0), unit)
        counts = Counter(each.stem for each in found.values())
        # So weight_0 is a weight at the first visit, but icd_10 is no visit of its own.
        if times := {each.number for each in found.values() if counts[each.stem] >= least}:
            return {name: each for name, each in found.items() if each.number in times}
    return {}


def hint(names: Iterable[str]) -> str:
    """For a table that has no time column."""
    if not (timed := _timed_columns(list(names), 2)):
        return ""
    return (
        f" If each row is a patient, with the time in names such as {listing([*timed][:2])}, set "
        "--wide (wide=True)."
    )


def _times(timed: dict[str, _Timed], fitted: str | None) -> tuple[dict[str, float], str]:
    """Times keep their unit if they share one, and otherwise become days."""
    for name, each in timed.items():
        if each.unit and re.search(rf"[_. ]({_UNIT})-{_NUMBER}$", name, re.I):
            raise InputError(f"The hyphen in {name!r} could be a minus. Write x_-7d or x_7d.")
    examples = {each.unit: name for name, each in timed.items() if each.number}
    unit = fitted or ("days" if len(examples) > 1 else next(iter(examples), ""))
    if "" in examples and len(examples) > 1:
        raise InputError(
            f"The names {listing(examples.values())} give some times a unit and others none. "
            "Give each its unit, as in score_2w and score_3m."
        )
    if examples.keys() & {"seconds", "minutes", "hours"} and re.search(
        r"\d\W?m\b|(\b|_)m\W?\d", (name := examples.get("months", "")).replace("_", " "), re.I
    ):
        raise InputError(f"The m in {name!r} could be minutes or months. Write min or mo.")
    scales = {each: _LENGTHS[each] / _LENGTHS[unit] for each in examples if each}
    return {name: x.number * scales.get(x.unit, 1) for name, x in timed.items()}, unit


def lengthen(
    table: Columns, keys: tuple[str, str], fitted: str | None, notes: list[str], warnings: list[str]
) -> Lengthened:
    """A row for each time at which a patient has a cell. `fitted` is a model's unit of time.

    Row 12.3 is the third time of the source's row 12.
    """
    patient, time = keys
    names = [name for name in table if name_key(name) != name_key(patient)]
    if not (timed := _timed_columns(names, 2) or _timed_columns(names, 1)):
        raise InputError(
            "--wide needs columns with a time in their names, such as score_0 and score_6m. "
            f"The columns are {listing(table, 30)}."
        )
    times, unit = _times(timed, fitted)
    fixed = {name_key(name): name for name in table if name not in timed}
    if name_key(time) in fixed:
        raise InputError(
            f"With --wide, the times come from the columns' names, but there is a column {time!r} "
            "too. Give the new column another name with --time, or leave out --wide."
        )
    sources: dict[str, dict[float, str]] = {}
    for name, (stem, _, _) in timed.items():
        if other := fixed.get(name_key(stem)) or sources.setdefault(stem, {}).get(times[name]):
            raise InputError(
                f"The columns {other!r} and {name!r} do not give {stem!r} two different times. "
                f"Rename one, as in '{stem}_0'."
            )
        sources[stem][times[name]] = name
    affix = "|".join(re.escape(name_key(stem)) for stem in sources if stem != time)
    alike = rf"({affix})({_JOINT}|\d).*|.*\d.*{_JOINT}({affix})"
    if unread := [fixed[key] for key in fixed if affix and re.fullmatch(alike, key)]:
        sentence = (
            f"No time is read from the names {listing(unread)}, so they are the patient's own "
            "columns, and no visits. If they are visits, name them as in score_0 and score_6m."
        )
        warnings.append(Finding("wide-columns-unread", sentence, columns=unread))
    moments, parts, frame = sorted({*times.values()}), [], table.frame()
    # With date_1, date_2 and so on, the names only number the visits.
    own_times = name_key(time) in map(name_key, sources)
    for place, moment in enumerate(moments, 1):
        stems = {at[moment]: stem for stem, at in sources.items() if moment in at}
        part = frame.loc[frame[[*stems]].notna().any(axis=1), [*fixed.values(), *stems]]
        part = part.rename(columns=stems).assign(**{} if own_times else {time: moment})
        digits = len(str(len(moments)))
        parts.append(part.set_axis(np.round(part.index + place / 10**digits, digits)))
    long = pd.concat([part for part in parts if len(part)] or parts).sort_index()
    if len(unseen := frame.index.difference(long.index.astype(int))):
        warnings.append(left_out(unseen, "are blank at every time"))
    when = ", ".join(f"{moment:g}" for moment in moments)
    notes.append(
        f"The table is wide, with {listing(sources)} at "
        + (f"the times in {time!r}." if own_times else f"the times {when}{unit and ' ' + unit}.")
    )
    long = long.reindex(columns=[*dict.fromkeys([*long.columns, *sources])])
    return Lengthened(Columns(long), unit, {stem: [*at.values()] for stem, at in sources.items()})
