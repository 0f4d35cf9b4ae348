"""An analysis's checks, each failure with what it does to the gain."""

from dataclasses import replace

import numpy as np

from lsm.data.visits import ordinary_visits
from lsm.precision import in_float64
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.checks import weights
from lsm.procedures.checks.changes import Changes
from lsm.procedures.checks.past import Past
from lsm.procedures.checks.scores import Scorer
from lsm.procedures.checks.verdicts import ask, judge
from lsm.procedures.inference.check import Check, in_order
from lsm.procedures.inference.crossfit import held_out
from lsm.procedures.pilot import sample_of


def checked(record: AnalysisRecord) -> AnalysisRecord:
    """With its checks, and a warning for each failure. Those that matter most come first."""
    checks = analysis_checks(record)
    failed = [each for each in checks if each.failed and each.name != "overlap"]
    first = [each.as_warning() for each in failed if each.matters == "conclusion" or each.warning]
    unfit = [each for each in record.findings if each.code == "fit-not-converged"]
    warnings = *unfit, *first, *record.warnings, *(each.as_warning() for each in failed)
    found = {"warnings": tuple(dict.fromkeys(warnings)), "_checks": checks}
    return replace(record, **found, _built=record._problem)  # type: ignore[arg-type]


@in_float64
def analysis_checks(record: AnalysisRecord) -> tuple[Check, ...]:
    """Of imputed data sets, each check is that of the one with the median p-value."""
    if record._checks:
        return record._checks

    def median(*checks: Check) -> Check:
        ranked = sorted(checks, key=lambda each: (not each.failed, each.p_value or 0))
        return ranked[(len(ranked) - 1) // 2]

    return in_order(list(map(median, *(_checks(each, record) for each in record._members))))


def _checks(own: AnalysisRecord, whole: AnalysisRecord) -> list[Check]:
    problem, settings, folds = own._problem, own.settings, own._crossed
    (visits, rows), decisions = sample_of(problem.recorded), problem.decisions
    latent = own.fit if problem.source is not None else None
    scorer = Scorer(past := Past(visits, latent))
    reads = None if settings.uses_model else decisions.sticky * past.in_force
    choices = held_out(decisions, folds.fold, list(map(problem.probabilities, folds.regimes)))
    ordinary = ordinary_visits(problem.recorded)
    places = (np.cumsum(ordinary) - 1)[rows][ordinary[rows]]
    asked = ask(scorer, reads, settings.propensity is not None)
    asked += [weights.overlap(whole), weights.balance(problem, past, places)]
    if settings.negative_control is not None:
        asked.append(weights.negative_control(problem, choices, settings.negative_control))
    change = Changes(problem, choices, scorer, rows)
    return [
        check.weighed(change(each), whole.gain) if check.failed else check
        for each, check in zip(asked, judge(asked), strict=True)
    ]
