"""The values that some flags spell out in text."""

import math
import re

from lsm.errors import InputError


def terminal_utility(entries: list[str]) -> float | dict[str | None, float]:
    """The key None is for the events that are not named."""
    values: dict[str | None, float] = {}
    for entry in entries:
        label, named, text = (part.strip() for part in entry.rpartition("="))
        if not math.isfinite(value := _number(text)) or (named and not label):
            raise InputError(
                f"--terminal-utility {entry!r} must be a finite number, or LABEL=V as in died=0."
            )
        if label in values:
            raise InputError(f"--terminal-utility names {label!r} twice.")
        values[label or None] = value
    return values[None] if list(values) == [None] else values


def costs(entries: list[str]) -> dict[str, float]:
    found: dict[str, float] = {}
    for entry in entries:
        label, _, text = (part.strip() for part in entry.rpartition("="))
        if not (label and math.isfinite(value := _number(text))):
            raise InputError(f"--cost {entry!r} must read TREATMENT=X, with a finite number X.")
        if label in found:
            raise InputError(f"--cost names {label!r} twice.")
        found[label] = value
    return found


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def feasible(entries: list[str]) -> dict[str, str]:
    conditions: dict[str, str] = {}
    for entry in entries:
        label, _, source = (part.strip() for part in entry.partition(":"))
        if not label or not source:
            raise InputError(f"--feasible {entry!r} must have the form 'TREATMENT: EXPRESSION'.")
        conditions[label] = (
            f"({conditions[label]}) and ({source})" if label in conditions else source
        )
    return conditions


def rules(entries: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for entry in entries:
        name, _, source = (part.strip() for part in entry.partition(":"))
        if not name or not source or name in found:
            raise InputError(f"--rule {entry!r} must read 'NAME: EXPRESSION', with its own name.")
        found[name] = source
    return found


def by_column(flag: str, form: str, entries: list[str]) -> dict[str, str]:
    found = {}
    for entry in entries:
        name, _, text = (part.strip() for part in entry.partition("="))
        if not name or not text or name in found:
            raise InputError(f"{flag} {entry!r} must read {form}, once a column.")
        found[name] = text
    return found


def sample_sizes(entries: list[str]) -> list[int]:
    parts = (text := ",".join(entries)).split(",")
    if not all(re.fullmatch(r"\s*[1-9]\d{0,8}\s*", part) for part in parts):
        raise InputError(f"--patients must be like 200,400,800, not {text!r}.")
    return list(map(int, parts))


def counts(flag: str, text: str) -> list[int]:
    found: list[int] = []
    for part in text.split(","):
        if not (ends := re.fullmatch(r"\s*(\d{1,3})\s*(?:-\s*(\d{1,3})\s*)?", part)):
            raise InputError(f"{flag} must be like 1-5 or 2,4,6, not {text!r}.")
        found += range(int(ends[1]), int(ends[2] or ends[1]) + 1)
    return found
