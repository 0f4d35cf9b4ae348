"""The learned regime projected onto a decision tree."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lsm.core.arrays import one_hot
from lsm.core.regime.nudge import Nudge
from lsm.core.regime.regimes import FunctionRegime
from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.analysis.evaluation import Evaluation, assess_learned
from lsm.procedures.analysis.nudges import directions
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.inference.crossfit import Folds
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.regimes.rules import Regime
from lsm.procedures.regimes.tree import Inputs, Question, TreeRegime, grow, questions


class Node(NamedTuple):
    number: int  # Its children are 2n + 1 for no and 2n + 2 for yes.
    question: str | None  # None at a leaf.
    treatment: Any
    share: float  # Of the visits.
    agreement: float  # How often the regime gives `treatment` here.


@dataclass(frozen=True, eq=False, repr=False)
class TreeRecord:
    regime: TreeRegime | Nudge
    nodes: tuple[Node, ...]
    agreement: float
    _evaluation: Evaluation

    @property
    def value(self) -> Estimate:
        return self._evaluation.value

    @property
    def gain(self) -> Estimate:
        return self._evaluation.gain

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._evaluation.warnings

    @property
    def verb(self) -> str:
        return "nudge towards" if isinstance(self.regime, Nudge) else "give"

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

    def __init__(self, problem: Problem, depth: int) -> None:
        self.problem, self.depth, self.inputs = problem, depth, Inputs.of(problem.visits.schema)
        states = problem.decisions.states
        real = np.arange(len(states.belief)) < len(problem.visits)
        self.rows = real & (states.feasible.sum(axis=1) > 1)
        if not self.rows.any():
            raise InputError("No visit has two feasible treatments, so there is no choice to draw.")
        self.values = self.inputs(states).astype(float)

    def tree(self, probabilities: np.ndarray, rows: Any = True) -> TreeRegime:
        rows = self.rows & rows if (self.rows & rows).any() else self.rows
        return grow(self.inputs, self.values[rows], probabilities[rows], self.depth)

    def choices(self, regime: Regime) -> np.ndarray:
        """What a tree imitates: the regime's probabilities, or the direction of a nudge."""
        problem, chances = self.problem, self.problem.probabilities(regime)
        if not isinstance(regime, Nudge):
            return chances
        shift = chances - problem.probabilities(regime.with_odds(1))
        return one_hot(directions(shift), chances.shape[1])

    def as_regime(self, tree: TreeRegime) -> TreeRegime | Nudge:
        odds = self.problem.settings.odds
        return self.problem.nudge(FunctionRegime(tree), odds) if odds else tree

    def by_fold(self, folds: Folds) -> Folds:
        """Each fold's regime as a tree, grown without that fold."""
        fold = folds.fold[np.asarray(self.problem.decisions.patient)]
        trees = (
            self.as_regime(self.tree(self.choices(regime), fold != index))
            for index, regime in enumerate(folds.regimes)
        )
        return replace(folds, regimes=tuple(trees))

    def described(self, learned: Regime, names: tuple[str, ...], found: Evaluation) -> TreeRecord:
        regime, schema = self.tree(chances := self.choices(learned)), self.problem.visits.schema
        asked, nodes = questions(schema, names), []
        for number, rows in regime.reach(self.values[self.rows]):
            best = int(np.argmax(regime.preferences[number]))
            threshold = float(regime.thresholds[number])
            question = (
                None if regime.is_leaf(number) else _words(asked[regime.asks[number]], threshold)
            )
            figures = float(rows.mean()), float(chances[self.rows][rows, best].mean())
            nodes.append(Node(number, question, schema.treatments[best], *figures))
        agreement = (self.problem.probabilities(regime) * chances).sum(axis=1)[self.rows].mean()
        return TreeRecord(self.as_regime(regime), tuple(nodes), float(agreement), found)


@in_float64
def regime_tree(record: AnalysisRecord, depth: int = 3) -> TreeRecord:
    def trees(each: AnalysisRecord) -> Folds:
        return _Projection(each._problem, depth).by_fold(each._crossed)

    if depth not in record._trees:
        record._trees[depth] = _Projection(record._problem, depth).described(
            record.regime,
            (*fit.state_names, *fit.class_names) if (fit := record.fit) else ("State 1",),
            assess_learned(record, trees, "the tree").against_care(record),
        )
    return record._trees[depth]


def _words(question: Question, threshold: float) -> str:
    if question.yes is None:
        return f"{question.text} > {threshold:.15g}?"
    return f"{question.text} is {question.yes}?"
