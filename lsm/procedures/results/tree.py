"""The regime as a decision tree, and its choices in each state."""

from dataclasses import asdict, dataclass
from typing import Any, Self

from lsm.errors import InputError
from lsm.findings import Finding, as_findings
from lsm.procedures.analysis.tree import TreeNode, TreeRecord, regime_tree
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.results.columns import TreatmentShares, choices
from lsm.procedures.results.policies import wording_of
from lsm.procedures.results.section import Section, Subject, beliefs
from lsm.procedures.results.words import supported_gain


@dataclass(frozen=True, eq=False)
class ShownTree:
    nodes: tuple[TreeNode, ...]
    verb: str
    text: str
    agreement: float
    value: Estimate
    gain: Estimate
    findings: tuple[Finding, ...]
    kept: Estimate | None = None  # Its share of the regime's gain.

    @classmethod
    def of(cls, tree: TreeRecord) -> Self:
        figures = tree.agreement, tree.value, tree.gain
        return cls(
            tree.nodes, tree.verb, tree.text(), *figures, as_findings(tree.warnings), tree.kept
        )


def default_tree(subject: Subject) -> ShownTree | str:
    """The tree, or why there is none. The rest of a report is still worth having."""
    try:
        return ShownTree.of(regime_tree(subject.analysis))
    except InputError as error:
        return str(error)


@dataclass(frozen=True, eq=False)
class TreeSection(Section):
    name = "tree"
    tree: ShownTree | str
    supported: bool
    agreement: str  # What it means to agree.
    restricted: bool  # Whether some treatment is not always available.
    choices: TreatmentShares | None
    columns: tuple[str, ...]  # All that it may ask about, if it is confined.

    @classmethod
    def of(cls, subject: Subject) -> Self | None:
        if not subject.is_analysis:
            return None
        analysis, states = subject.analysis, subject.names.states
        return cls(
            subject.once(default_tree),
            supported_gain(analysis),
            wording_of(analysis).agreement,
            bool(analysis.settings.feasible),
            choices(subject, states, subject.once(beliefs)) if states else None,
            tuple(analysis.settings.tree_columns or ()),
        )

    def summary(self) -> dict[str, Any]:
        if isinstance(tree := self.tree, str):
            return {}
        found = {
            "text": tree.text,
            "agreement": tree.agreement,
            "value": asdict(tree.value),
            "gain": asdict(tree.gain),
            "kept": tree.kept and asdict(tree.kept),
            "warnings": list(map(str, tree.findings)),
            "findings": [each.to_dict() for each in tree.findings],
        }
        return {"tree": found}
