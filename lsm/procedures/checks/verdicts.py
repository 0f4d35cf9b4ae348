"""Ask every question, and hold the false alarms of them all together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lsm.precision import in_float64
from lsm.procedures.checks import questions
from lsm.procedures.checks.past import Past
from lsm.procedures.checks.questions import Asked
from lsm.procedures.checks.scores import Scorer
from lsm.procedures.inference.check import FALSE_ALARMS, Check, holm, in_order
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.pilot import sample_of

_OF_TREATMENT = "care_sees_state", "treatment_shift"
_OR_STATES = "Too few states can fail this check, and memory failed too: try more states as well."


def ask(scorer: Scorer, regime_reads: np.ndarray | None = None, known: bool = False) -> list[Asked]:
    """`known` says that the propensities are."""
    past, given = scorer.past, "The propensities are known, so the treatment was drawn by chance."
    care = questions.settled("care_sees_state", given) if known else None
    return [
        care or questions.care_sees_state(past, scorer),
        questions.treatment_shift(past, scorer),
        questions.memory(past, scorer, regime_reads),
        questions.families(past, scorer),
        questions.visit_times(past, scorer),
        questions.dropout(past, scorer),
    ]


def judge(asked: Sequence[Asked]) -> list[Check]:
    """In the same order."""
    tested = [each for each in asked if each.check.p_value is not None]
    rejected = holm([each.check.p_value or 0.0 for each in tested])
    failed = [each for each, out in zip(tested, rejected, strict=True) if out and not each.trifling]

    def verdict(one: Asked) -> Check:
        if one.check.p_value is None:
            return one.check
        if not any(one is each for each in failed):
            return replace(one.check, status="passed", finding=one.passed, remedy="", warning=None)
        for other in (each for each in failed if _explains(each, one)):
            first = f"The failure of {other.check.name} could explain this one, so mend that first."
            return replace(
                one.check, remedy=f"{first} {one.check.remedy}", explained_by=other.check.name
            )
        # The scores cannot tell which of the two caused the other.
        if one.check.name in _OF_TREATMENT and any(each.check.name == "memory" for each in failed):
            return replace(one.check, remedy=f"{one.check.remedy} {_OR_STATES}")
        return one.check

    return list(map(verdict, asked))


def _explains(one: Asked, other: Asked) -> bool:
    """Whether allowing for one fault leaves no sign of the other, but not the other way round.

    Too few states can fail any score, in ways that the scores of `memory` do not take up.
    """
    if one is other or one.scores is None or other.scores is None:
        return False
    if one.size is not None or other.size is not None:
        return False
    stays, left = one.scores.test([other.scores])[2], other.scores.test([one.scores])[2]
    clearer = (one.check.p_value or 0) < (other.check.p_value or 0)
    # Any other fault can leave such memory in turn, so it leads only if it is the clearer.
    broader = one.check.name == "memory" and clearer
    return stays < FALSE_ALARMS and (left > FALSE_ALARMS or broader)


@in_float64
def fit_checks(fit: FittedModel) -> tuple[Check, ...]:
    return in_order(judge(ask(Scorer(Past(sample_of(fit.visits)[0], fit)))))
