"""The names that the words, tables and plots of one result share."""

import textwrap
from dataclasses import dataclass, field, replace
from typing import Self

import pandas as pd

from lsm.data.visits import Visits
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis.conditions import ALIVE, outcomes
from lsm.schema.labels import Label


@dataclass(frozen=True, eq=False)
class Vocabulary:
    unit: str  # Of time.
    treated: bool
    treatments: tuple[Label, ...]  # In the order to show them.
    events: tuple[str, ...]
    states: tuple[str, ...] = ()
    labels: tuple[Label, ...] = ()  # What tables call the states, and then the events.
    classes: tuple[str, ...] = ()
    kind: str = "hidden"  # Of the states: or observed, or true if they are recorded with error.
    setting: str = ""  # Where the rates of `Fit.summary` hold, if they differ elsewhere.
    given: dict[Label, str] = field(default_factory=dict)  # The user's names for the states.

    @classmethod
    def of(cls, visits: Visits, fit: FittedModel | None = None) -> Self:
        schema = visits.schema
        treatments = tuple(schema.treatments[place] for place in schema.treatment_order)
        found = cls(time_unit(visits), schema.treated, treatments, tuple(map(str, schema.events)))
        if fit is None:
            return found
        measure, states, structure = schema.state_measure, fit.state_names, fit.structure
        if measure is not None and all(name.lstrip("-").isdecimal() for name in states):
            states = tuple(f"{measure.name} {x}" for x in states)  # A bare number reads as a value.
        setting = ["at the mean covariates"] * bool(structure.rate_covariates)
        setting += ["before the rates first change"] * bool(structure.rate_changes)
        setting += ["for a patient of median frailty"] * (structure.frailty is not None)
        return replace(
            found,
            states=states,
            labels=tuple(outcomes(fit)),
            given=fit._given_names,
            classes=fit.class_names,
            kind="hidden" if not measure else "observed" if measure.family == "state" else "true",
            setting=" and ".join(setting),
        )

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.states + self.events

    @property
    def model(self) -> str:
        states = f"{len(self.states)} {self.kind} state" + "s" * (len(self.states) > 1)
        return states + f" and {len(self.classes)} hidden classes" * bool(self.classes)

    @property
    def hidden(self) -> str:
        """What a belief is about."""
        return "hidden state" + " or class" * bool(self.classes)

    @property
    def panel(self) -> str:
        """What each of `panel_titles` stands for."""
        return "a class and " * bool(self.classes) + "a treatment"

    def panel_titles(self, treatments: tuple[Label, ...]) -> list[str]:
        shown = list(map(str, treatments)) if self.treated else [""]
        return [", ".join(filter(None, (c, a))) for c in self.classes or [""] for a in shown]

    def rows(self, found: pd.DataFrame) -> pd.Series:
        """The state or the pair of states that each row of a table is about, in words."""
        names = {ALIVE: "Alive", **dict(zip(self.labels, self.outcomes, strict=True))}
        parts = {
            column: found[column].astype(object).map(lambda label: names.get(label, str(label)))
            for column in found.columns.intersection(["from", "to", "event", "state"])
        }
        start = parts.pop("from", None)
        within = found["class"].map("Class {}. ".format) if "class" in found else ""
        if start is None:
            return within + parts["state"]
        if "state" in parts:
            return within + "From " + start + ": " + parts["state"]
        return within + (start + " \u2192 " + parts.popitem()[1] if parts else "From " + start)


def effect_names(ratios: pd.DataFrame) -> pd.Series:
    """What each row of the hazard ratios compares."""
    against = ratios.reference.map(lambda label: "" if label is None else f" vs {label}")
    return ratios.variable.map(str) + ": " + ratios.value.map(str) + against


def time_unit(visits: Visits) -> str:
    name = "day" if visits.schema.dated else visits.schema.time.casefold().removesuffix("s")
    if name in ("minute", "hour", "day", "week", "month", "year"):
        return f"{name}s"
    return f"units of \u201c{short(visits.schema.time)}\u201d"


def short(label: object, width: int = 24, lines: int = 1) -> str:
    text = "".join(char if char.isprintable() else " " for char in str(label))
    parts = textwrap.wrap(text, width) or [""]
    return "\n".join(parts[:lines]) + "\u2026" * (len(parts) > lines)


def number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"


def estimate_texts(found: pd.DataFrame) -> pd.Series:
    return found.apply(lambda row: str(Estimate(row.estimate, row.lower, row.upper)), axis=1)
