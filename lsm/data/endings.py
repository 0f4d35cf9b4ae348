"""Say how the outcomes were read, and question a reading that may count survival as an event."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from lsm.data import cells, wording
from lsm.errors import listing
from lsm.findings import Finding
from lsm.schema.labels import Label, label_key

_MOST_LABELS = 30  # A column with more holds measurements.


class LabelCounts(NamedTuple):
    """The labels of the column that marks the events, with the patients who end in each."""

    column: str
    events: dict[Label, int]
    others: dict[Label, int]
    blank: int

    @classmethod
    def of(cls, labels: pd.Series, event: np.ndarray, who: np.ndarray) -> Self | None:
        """From rows in order of time. A patient with no event counts under their latest label."""
        if labels.nunique() > _MOST_LABELS:
            return None
        known = cells.distinct_labels(labels)
        codes = cells.label_codes(labels, known)
        plain = ~event & (codes >= 0)
        ended, latest = (dict(zip(who[r], codes[r], strict=True)) for r in (event, plain))
        events = Counter(ended.values())
        others = Counter(code for patient, code in latest.items() if patient not in ended)
        return cls(
            str(labels.name),
            {known[code]: events[code] for code in sorted(events) if code >= 0},
            {known[code]: others[code] for code in sorted(set(codes[plain]))},
            len(set(who)) - len(ended) - others.total(),
        )


class EventCounts(NamedTuple):
    source: str  # As given to `--terminal`.
    events: dict[Label, int]
    patients: int
    said: LabelCounts | None

    def notes(self) -> list[str]:
        note = f"Terminal events among {self.patients:,} patients: {_counted(self.events)}."
        if (said := self.said) is None:
            return [note]
        if said.events and [*map(label_key, said.events)] != [*map(label_key, self.events)]:
            note += f" Read as an event in {said.column!r}: {_counted(said.events)}."
        others = [_counted(said.others)] * bool(said.others) + [f"blank {said.blank:,}"] * (
            said.blank > 0
        )
        return [note + f" Read as no event: {', '.join(others) or 'nothing'}."]

    def fitted_warnings(self) -> list[Finding]:
        """For events that a model fixed."""
        wrong = [e for e in self.events if e != self.source and wording.means_survival(e)]
        fix = "The model was fitted that way. Read the visits and fit it again."
        return [self._survival(listing(wrong), fix)] if wrong else []

    def warnings(self) -> list[Finding]:
        if not any(self.events.values()):
            sentence = f"--terminal {self.source!r} marks no event. Is it right?"
            return [Finding("no-event-marked", sentence, patients=self.patients)]
        if (said := self.said) is None:
            return []
        if [*self.events] == [self.source] and wording.means_survival(self.source):
            fix = f'If it means no event, write --terminal "{_quoted(self.source)} == 0".'
            return [self._survival(f"A yes in {self.source!r}", fix)]
        # An expression may single out dropping out, to model it.
        mistaken = wording.means_survival if len(said.events) == 1 else _no_event_in_words
        if wrong := [label for label in said.events if mistaken(label)]:
            return [self._survival(listing(wrong), f"Write --terminal {said.column!r} alone.")]
        return self._unknown() + self._nobody_censored(said)

    def _unknown(self) -> list[Finding]:
        """In a column of causes this is a death, and in one of vital status it is none."""
        unknown = [e for e in self.events if e != self.source and wording.means_unanswered(e)]
        if not (unknown := [each for each in unknown if not wording.means_ending(each)]):
            return []
        sentence = (
            f"{listing(unknown)} is counted as a terminal event. If it is unknown whether there "
            f"was one, set --missing '{self.source}={unknown[0]}'."
        )
        patients = sum(int(self.events[each]) for each in unknown)
        return [Finding("unknown-as-event", sentence, patients=patients)]

    def _survival(self, what: str, fix: str) -> Finding:
        sentence = f"{what} is counted as a terminal event, but seems to mean none. {fix}"
        return Finding("survival-as-event", sentence, terminal=self.source)

    def _nobody_censored(self, said: LabelCounts) -> list[Finding]:
        """A few blank outcomes or lost patients do not show how the table spells survival."""
        ended = sum(self.events.values())
        spelled = any(n and not wording.means_loss(label) for label, n in said.others.items())
        if len(self.events) < 2 or spelled or self.patients - ended > max(self.patients / 10, 1):
            return []
        if not (unsure := [each for each in self.events if not wording.means_ending(each)]):
            return []
        # Only a label that is known to be an ending is offered, or the highest code, as in R.
        real = [e for e in self.events if wording.means_death(e)]
        real += [e for e in self.events if e not in unsure]
        real += [e for e in reversed(self.events) if not isinstance(e, str)]
        example = repr(real[0]) if real else "'LABEL'"
        sentence = (
            f"{'Every' if ended == self.patients else 'Nearly every'} patient ends in one of the "
            f"events {listing(self.events)}. If one of {listing(unsure)} means no event, write "
            f"'censored' in its place. Or name the real event: if that is {example}, write "
            f'--terminal "{_quoted(self.source)} == {example}".'
        )
        return [Finding("every-patient-ends", sentence, ended=ended, patients=self.patients)]


def _no_event_in_words(label: Label) -> bool:
    return wording.means_survival(label) or wording.means_loss(label)


def _counted(patients: Mapping[Label, int]) -> str:
    return ", ".join(f"{label!r} {count:,}" for label, count in patients.items())


def _quoted(column: str) -> str:
    return column if column.isidentifier() else f"`{column}`"
