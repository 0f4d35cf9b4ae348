"""The keys of a specification. Each class is one of its sections."""

import datetime as dt
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

from lsm.data import encodings
from lsm.errors import InputError, check_choice, listing, suggestion

Length = Real | str | dt.timedelta  # In the unit of the times, or such as "8 hours".
Moment = str | Real | dt.date  # A column of the patients' table, or one time for all.
COUNTS = ("any", "count", "times")
_CHOICES = {
    "summary": ("last", "mean", "sum", "min", "max", "worst", *COUNTS),
    "ties": ("error", "first", "last", "all"),
    "overlaps": ("error", "latest", "earliest", "highest", "sum", "combine"),
    "gaps": ("error", "blank", "previous", "none"),
    "dates": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
}
S = TypeVar("S")


@dataclass(frozen=True)
class Shared:
    """Given once at the top, or for one table."""

    patient: str = "patient"
    time: str = "time"
    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: list | tuple | str | Real = ()


@dataclass(frozen=True)
class TableKeys(Shared):
    table: object = None
    sheet: str | None = None
    where: str | None = None


@dataclass(frozen=True)
class PatientKeys(TableKeys):
    columns: list | tuple = ()


@dataclass(frozen=True)
class DecisionKeys(TableKeys):
    every: Length | None = None
    start: Moment | None = None
    limit: Length | None = None
    while_treated: bool = False


@dataclass(frozen=True)
class ColumnKeys:
    """Given for one measure, or for all those of a table."""

    names: list | tuple | str | None = None
    value: str | None = None
    summary: str = "last"
    normal: Real | None = None
    window: Length | None = None
    delay: Length = 0  # type: ignore[assignment]
    empty: Real | str | None = None
    units: Mapping | None = None
    ties: str = "error"


@dataclass(frozen=True)
class MeasureKeys(TableKeys, ColumnKeys):
    name: str = "name"
    unit: str | None = None
    columns: Mapping | list | tuple = field(default_factory=dict)


@dataclass(frozen=True)
class TreatmentKeys(TableKeys):
    start: str | None = None
    stop: str | None = None
    name: str | None = None
    dose: str | None = None
    unit: str | None = None
    units: Mapping | None = None
    bands: Mapping | None = None
    lasts: Length = 0  # type: ignore[assignment]
    within: Length | None = None
    overlaps: str = "error"
    gaps: str = "error"
    keep_dose: bool = False


@dataclass(frozen=True)
class OutcomeKeys(TableKeys):
    event: str = "outcome"
    label: str | None = None
    censor: Moment | None = None
    earliest: bool = False


def section(kind: type[S], given: Any, defaults: Any = None) -> S:
    """Checked keys. Those that are not given come from `defaults`, if it has them."""
    if not isinstance(given, Mapping):
        raise InputError(f"It must be one set of keys, not a {type(given).__name__}.")
    types: dict[str, Any] = {each.name: each.type for each in fields(kind)}  # type: ignore[arg-type]
    for key, value in given.items():
        if key not in types:
            hint = suggestion({"file": "table"}.get(key, str(key)), [*types])
            raise InputError(f"There is no key {key!r}.{hint} The keys are {listing(types, 30)}.")
        if key in _CHOICES and value is not None:
            check_choice(f"`{key}`", value, _CHOICES[key])
        misplaced = isinstance(value, bool) and types[key] is not bool
        if misplaced or not isinstance(value, types[key]) or (isinstance(value, str) and not value):
            raise InputError(f"`{key}` cannot be {value!r}. See docs/building.md.")
    inherited = {key: getattr(defaults, key) for key in types if hasattr(defaults, key)}
    return kind(**inherited | dict(given))


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A TOML file's keys. Its tables are sought from its own folder."""
    try:
        keys = tomllib.loads(encodings.decode(Path(path).read_bytes(), None, [])[0])
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not a TOML file: {error}.") from None
    for part in (part for each in keys.values() for part in as_list(each)):
        if isinstance(part, dict) and isinstance(part.get("table"), str):
            part["table"] = Path(path).parent / part["table"]
    return keys


def as_list(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


@contextmanager
def about(place: str) -> Iterator[None]:
    """Say where an error is. The reader's flags are keys here."""
    try:
        yield
    except InputError as error:
        joined = re.sub("^: In ", ", in ", f": {as_keys(str(error))}")
        raise InputError(f"In {place}{joined}") from None


def as_keys(message: str) -> str:
    return re.sub(r"--(dates|decimal|encoding|sheet|missing)\b", r"`\1`", message)
