"""The learned regime projected onto a decision tree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lsm.core.panel.sizes import pad
from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.analysis.evaluation import Evaluation, assess_learned
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.inference.crossfit import Folds
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.regimes.origin import Origin, fingerprints, with_origin
from lsm.procedures.regimes.rules import Regime
from lsm.procedures.regimes.tree import Inputs, Question, TreeRegime, grow, questions, tree_columns


class TreeNode(NamedTuple):
    number: int  # Its children are 2n + 1 for no and 2n + 2 for yes.
    question: str | None  # None at a leaf.
    treatment: Any
    share: float  # Of the visits.
    agreement: float  # How often the regime gives `treatment` here.


@dataclass(frozen=True, eq=False, repr=False)
class TreeRecord:
    regime: Any  # A `TreeRegime`, or a regime of the analysis's kind that follows one.
    nodes: tuple[TreeNode, ...]
    agreement: float
    _evaluation: Evaluation
    verb: str = "give"
    kept: Estimate | None = None  # Its share of the regime's gain, if that is clear of zero.

    @property
    def value(self) -> Estimate:
        return self._evaluation.value

    @property
    def gain(self) -> Estimate:
        return self._evaluation.gain

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._evaluation.warnings

    def text(self) -> str:
        lines = []
        for node in self.nodes:
            depth = (node.number + 1).bit_length() - 1
            branch = "    " * (depth - 1) + ("no:  " if node.number % 2 else "yes: ") * (depth > 0)
            figures = f"({node.share:.0%} of visits; the regime agrees at {node.agreement:.0%})"
            lines.append(branch + (node.question or f"{self.verb} {node.treatment} {figures}"))
        return "\n".join(lines)


class _Projection:
    """Grows trees on one data set's visits that offer a choice."""

    def __init__(self, problem: Problem, depth: int, columns: Sequence[str] | None) -> None:
        timed = problem.encoder.horizon is not None
        self.problem, self.depth, self.inputs = (
            problem,
            depth,
            Inputs.of(problem.visits.schema, timed),
        )
        self.kind, states = problem.settings.policy_kind, problem.decisions.states
        real = pad(problem.counted, len(states.belief))
        self.rows = real & (states.feasible.sum(axis=1) > 1)
        if not self.rows.any():
            raise InputError("No visit has two feasible treatments, so there is no choice to draw.")
        self.values = self.inputs(states).astype(float)
        if columns:  # What does not vary is never asked about.
            seen = tree_columns(columns, problem.visits)
            self.values *= self.inputs.among(seen, problem.visits.schema, states)[None]

    def tree(self, probabilities: np.ndarray, rows: Any = True) -> TreeRegime:
        rows = self.rows & rows if (self.rows & rows).any() else self.rows
        return grow(self.inputs, self.values[rows], probabilities[rows], self.depth)

    def choices(self, regime: Regime) -> np.ndarray:
        return self.kind.imitated(regime, self.problem.probabilities)

    def by_fold(self, folds: Folds) -> Folds:
        """Each fold's regime as a tree, grown without that fold."""
        fold = folds.fold[np.asarray(self.problem.decisions.patient)]
        trees = (
            self.problem.regime_from(self.tree(self.choices(regime), fold != index))
            for index, regime in enumerate(folds.regimes)
        )
        return replace(folds, regimes=tuple(trees))

    def described(self, learned: Regime, names: tuple[str, ...], found: Evaluation) -> TreeRecord:
        regime, schema = self.tree(chances := self.choices(learned)), self.problem.visits.schema
        asked, nodes = questions(schema, names, self.inputs), []
        for number, rows in regime.reach(self.values[self.rows]):
            best = int(np.argmax(regime.preferences[number]))
            threshold = float(regime.thresholds[number])
            question = (
                None if regime.is_leaf(number) else _words(asked[regime.asks[number]], threshold)
            )
            figures = float(rows.mean()), float(chances[self.rows][rows, best].mean())
            nodes.append(TreeNode(number, question, schema.treatments[best], *figures))
        agreement = (self.problem.probabilities(regime) * chances).sum(axis=1)[self.rows].mean()
        origin = Origin(False, fingerprints(self.problem.visits))
        followed = with_origin(self.problem.regime_from(regime), origin)
        return TreeRecord(followed, tuple(nodes), float(agreement), found, self.kind.verb)


@in_float64
def regime_tree(
    record: AnalysisRecord, depth: int = 3, columns: Sequence[str] | None = None
) -> TreeRecord:
    columns = record.settings.tree_columns if columns is None else columns

    def trees(each: AnalysisRecord) -> Folds:
        return _Projection(each._problem, depth, columns).by_fold(each._crossed)

    found = assess_learned(record, trees, "the tree")
    described = _Projection(record._problem, depth, columns).described(
        record.regime,
        (*fit.state_names, *fit._trait_names) if (fit := record.fit) else ("State 1",),
        found.against_care(record),
    )
    if not record.gain.lower > 0:
        return described
    # Chance flatters both gains alike, which leaves their ratio as it is.
    own, whole = (
        replace(each - record._current_care, selection_variance=0.0, disagreement=0.0)
        for each in (found.value, record._learned)
    )
    return replace(described, kept=(own / whole).interval(record.settings.level))


def _words(question: Question, threshold: float) -> str:
    if question.yes is None:
        return f"{question.text} > {threshold:.15g}?"
    return f"{question.text} is {question.yes}?"
