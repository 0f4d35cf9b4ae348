"""How each kind of policy is put to the reader."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lsm.core.arrays import one_hot
from lsm.core.regime.policies import MixedPolicy
from lsm.data.visits import treatment_codes
from lsm.procedures.analysis import nudges
from lsm.procedures.analysis.record import AnalysisRecord


class Instruction(NamedTuple):
    """A sentence, in which a treatment may stand out."""

    before: str
    treatment: object = None
    after: str = "."


class ChoiceWording:
    agreement = "picks the regime's treatment"  # What a tree does where it agrees.
    columns: tuple[tuple[str, str, bool], ...] = ()  # Of `recommend`: title, prefix, is a share.

    def instruction(self, today: pd.Series) -> Instruction:
        return Instruction("The regime gives", today.recommended, " today.")

    def care(self, analysis: AnalysisRecord, chances: np.ndarray) -> np.ndarray:
        """What the regime's chances are set against: zeros where that is not known."""
        given = treatment_codes(analysis._problem.visits)
        return np.asarray(one_hot(given, chances.shape[1])) * (given >= 0)[:, None]


class DrawWording(ChoiceWording):
    columns = (("The regime's chance", "probability", True),)

    def instruction(self, today: pd.Series) -> Instruction:
        words = "Draw the treatment with the chances below. The likeliest is"
        return Instruction(words, today.recommended)


class NudgeWording(ChoiceWording):
    agreement = "nudges the same way as the regime"
    columns = (
        *DrawWording.columns,
        ("Current care's", "care", True),
        ("Factor on the odds", "factor", False),
    )

    def instruction(self, today: pd.Series) -> Instruction:
        if pd.isna(today.nudged_towards):
            return Instruction("Choose as you usually would")
        return Instruction("Choose as you usually would, but lean towards", today.nudged_towards)

    def care(self, analysis: AnalysisRecord, chances: np.ndarray) -> np.ndarray:
        return chances - nudges.shifts(analysis, nudges.learned_nudge(analysis))


_WORDINGS = {"deterministic": ChoiceWording(), "stochastic": DrawWording(), "nudge": NudgeWording()}


def wording_of(analysis: AnalysisRecord) -> ChoiceWording:
    drawn = isinstance(analysis.regime, MixedPolicy)
    return _WORDINGS["stochastic" if drawn else analysis.settings.policy]
