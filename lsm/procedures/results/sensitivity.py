"""What it would take to erase the gain, in plain words."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from lsm.errors import InputError
from lsm.procedures.analysis import strengths
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.sensitivity import (
    FRESH,
    LASTING,
    SEARCHED,
    DropoutTipping,
    SensitivityRecord,
    TippingOdds,
    sensitivity,
)
from lsm.procedures.results.section import Section, Subject
from lsm.procedures.results.vocabulary import number
from lsm.procedures.results.words import short_unit

# For each cause in the table, what its strength is.
STRENGTHS = {
    FRESH: "The most that a fresh unrecorded cause multiplies the odds of a treatment by",
    LASTING: "Care's odds of “{}” in the worst hidden state, over those in the best",
}
_RECORDED = {
    strengths.BELIEF: "the belief",
    strengths.HEALTH: "the belief together with the measures",
    strengths.PREVIOUS: "the previous treatment",
}


def sentences(analysis: AnalysisRecord, found: SensitivityRecord) -> tuple[str, ...]:
    what = "gain" if analysis.gain.estimate > 0 else "loss"
    said = [_cause(found.tipping_odds, what), _scale(found.recorded)]
    if analysis.settings.propensity is not None:
        said.append("If the known propensities are right, there is no such cause.")
    return (*said, *_dropout(analysis, found.dropout, what), *_lasting(found))


def _lasting(found: SensitivityRecord) -> Iterator[str]:
    if (rows := found.table[found.table.cause == LASTING]).empty:
        return
    best, (weakest, strongest) = rows.loc[rows.log_likelihood.idxmax()], rows.index[[0, -1]]
    yield (
        f"Were care to see the hidden state, the gain would run from "
        f"{number(rows.least_gain[weakest])} to {number(rows.least_gain[strongest])}, as the odds "
        f"of “{found.favoured}” in the worst state run from {rows.strength[weakest]:g} to "
        f"{rows.strength[strongest]:g} times those in the best. Of the strengths tried, the data "
        f"prefer {best.strength:g}, at which it is {number(best.least_gain)}."
    )


def _factor(odds: float) -> str:
    return (
        f"a factor of {odds:.2f}" if odds < math.inf else f"more than a factor of {SEARCHED[-1]:g}"
    )


def _cause(tipping: TippingOdds, what: str) -> str:
    if math.isnan(tipping.estimate):
        start = (
            f"How strong an unrecorded cause must be to erase the estimated {what} is not known."
        )
    else:
        start = (
            f"To erase the estimated {what}, an unrecorded cause that is fresh at each visit would "
            f"have to change the odds of a treatment by {_factor(tipping.estimate)}."
        )
    if tipping.limit == 1:
        return f"{start} The interval includes zero even with no such cause."
    if math.isnan(tipping.limit):
        return start
    return f"{start} For the interval to include zero, it takes {_factor(tipping.limit)}."


def _scale(recorded: pd.Series) -> str:
    shown = [
        f"{odds:,.2f} for {_RECORDED.get(name, f'“{name}”')}" for name, odds in recorded[:3].items()
    ]
    return f"For scale, the largest such factors among what is recorded are {', '.join(shown)}."


def _dropout(analysis: AnalysisRecord, found: DropoutTipping | None, what: str) -> Iterator[str]:
    if found is None:
        return
    averages = analysis.settings.criterion.averages
    unit = "points of total utility" if averages else short_unit(analysis)

    def differing(loss: float) -> str:
        return f"{number(abs(loss))} {unit} {'worse' if loss > 0 else 'better'}"

    yield (
        f"{found.patients:,} patients left early. The {what} would vanish if those who leave under "
        f"the regime went on to do {differing(found.regime_leavers)} than like patients who stay."
    )
    if math.isinf(found.all_leavers):
        yield "If that held under current care too, it would cancel."
    else:
        yield f"If all who leave differ alike, they must do {differing(found.all_leavers)}."


@dataclass(frozen=True, eq=False)
class SensitivitySection(Section):
    name = "sensitivity"
    found: SensitivityRecord | None
    sentences: tuple[str, ...]  # With nothing found, they say why.
    unit: str

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not subject.is_analysis:
            return None
        try:
            return cls.showing(subject.analysis, sensitivity(subject.analysis))
        except InputError as error:
            return cls(None, (f"This could not be worked out. {error}",), "")

    @classmethod
    def showing(cls, analysis: AnalysisRecord, found: SensitivityRecord) -> Self:
        return cls(found, sentences(analysis, found), short_unit(analysis))

    def summary(self) -> dict[str, Any]:
        about: dict[str, Any] = {"computed": bool(self.found), "sentences": list(self.sentences)}
        if found := self.found:
            # JSON has one null for both infinity and NaN, which mean very different things here.
            beyond = {name: x == math.inf for name, x in found.tipping_odds._asdict().items()}
            about |= {
                "tipping_odds": found.tipping_odds._asdict(),
                "searched_to": SEARCHED[-1],
                "beyond_search": beyond,
                "table": found.table.to_dict("records"),
                "recorded": found.recorded.to_dict(),
                "dropout": found.dropout and found.dropout._asdict(),
                "warnings": [each.to_dict() for each in found.warnings],
            }
        return {"sensitivity": about}

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"sensitivity": self.found.table} if self.found else {}
