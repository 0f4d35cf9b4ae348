"""The answer: what to do differently, how much that gains, and how far to trust it."""

from dataclasses import asdict, dataclass
from typing import Any, Self

from lsm.procedures.analysis.record import ESTIMATES, AnalysisRecord
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.results import words
from lsm.procedures.results.changes import changes
from lsm.procedures.results.section import Section, Subject
from lsm.procedures.results.tree import default_tree

_MOST_CHANGES = 3


@dataclass(frozen=True, eq=False)
class ShownValues:
    estimates: dict[str, Estimate]  # By the names in `ESTIMATES`.
    tree: Estimate | None
    level: float
    unit: str
    short_unit: str

    @classmethod
    def of(cls, analysis: AnalysisRecord, tree: Estimate | None = None) -> Self:
        estimates = {name: getattr(analysis, name) for name in ESTIMATES}
        units = words.value_unit(analysis), words.short_unit(analysis)
        return cls(estimates, tree, analysis.settings.level, *units)


@dataclass(frozen=True, eq=False)
class AnswerSection(Section):
    name = "answer"
    sentences: list[str]
    values: ShownValues
    utility: str
    meaning: str  # Of a value.
    method: str
    estimator: str
    imputations: int
    model_check: Estimate | None  # The model's value of current care, less the data's.

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not subject.is_analysis:
            return None
        analysis, tree = subject.analysis, subject.once(default_tree)
        settings, utility = analysis.settings, analysis.settings.utility
        if not isinstance(utility, str):
            utility = f"your own {getattr(utility, '__name__', type(utility).__name__)}"
        return cls(
            [_action(subject), *words.evidence(analysis)],
            ShownValues.of(analysis, None if isinstance(tree, str) else tree.value),
            utility,
            words.value_meaning(analysis),
            settings.method,
            settings.estimator,
            len(analysis.imputations),
            analysis.model_check,
        )

    def summary(self) -> dict[str, Any]:
        return {name: asdict(each) for name, each in self.values.estimates.items()} | {
            "model_check": self.model_check and asdict(self.model_check),
            "method": self.method,
            "estimator": self.estimator,
            "unit": self.values.unit,
            "answer": self.sentences,
            "imputations": self.imputations,
        }


def _action(subject: Subject) -> str:
    groups: dict[str, list[str]] = {}
    for each in subject.once(changes)[:_MOST_CHANGES]:
        if round(100 * each.then) > round(100 * each.now):
            shares = f"from {each.now:.0%} to {each.then:.0%}" + " of their visits" * (not groups)
            own = groups.setdefault(each.treatment, [])
            own.append(f"{each.who.removeprefix('patients ') if own else each.who}, {shares}")
    steps = [f"“{treatment}” more often for {'; '.join(own)}" for treatment, own in groups.items()]
    action = (
        f"choose {'; and '.join(steps)}" if steps else "use each treatment about as often as now"
    )
    regime = "learned regime" if words.supported_gain(subject.analysis) else "best regime found"
    return f"The {regime} would {action}."
