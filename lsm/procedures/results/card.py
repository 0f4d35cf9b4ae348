"""The short form of a result that a notebook shows."""

from dataclasses import dataclass

from lsm.findings import Finding, as_findings
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.tree import TreeRecord
from lsm.procedures.results.answer import ShownValues
from lsm.procedures.results.section import Result
from lsm.procedures.results.tree import ShownTree
from lsm.procedures.results.words import verdict

Carded = Result | TreeRecord


@dataclass(frozen=True, eq=False)
class Card:
    findings: tuple[Finding, ...]
    notes: tuple[str, ...] = ()
    headline: str = ""
    values: ShownValues | None = None
    tree: ShownTree | None = None


def card_of(result: Carded) -> Card:
    findings = as_findings(result.warnings)
    if isinstance(result, TreeRecord):
        return Card(findings, tree=ShownTree.of(result))
    if isinstance(result, AnalysisRecord):
        return Card(findings, result.notes, verdict(result), ShownValues.of(result))
    return Card(findings, result.notes, result._headline())
