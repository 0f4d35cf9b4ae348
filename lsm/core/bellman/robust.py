"""The robust Bellman equation of the marginal sensitivity model (Bruns-Smith and Zhou).

An unrecorded cause, fresh at each visit, multiplies or divides the odds of any treatment by at most
`odds`. Each true importance ratio is then the recorded one times an unknown factor, which lies in a
range and averages one. The worst factors are the greatest below a threshold, and the least above.
"""

from typing import Any

from jaxtyping import Float, Int

from lsm.core.arrays import AnyArray, namespace
from lsm.core.shapes import PerVisit, Probabilities

Each = Float[AnyArray, "*each"]


def factor_range(propensity: Each, odds: Any) -> tuple[Each, Each]:
    """The least and the greatest that a recorded propensity can be, over the true one."""
    return propensity + (1 - propensity) / odds, propensity + (1 - propensity) * odds


def nudge_factor_range(
    usual: Probabilities, tilt: Probabilities, odds: Any
) -> tuple[PerVisit, ...]:
    """The range for a nudge that multiplies care's true probabilities by `tilt`.

    The cause then enters the ratio only through the mean tilt, which makes them sum to one again.
    These factors average one in each state, and need not for each treatment.
    """
    xp = namespace(usual, tilt, odds)
    highest, lowest = (usual / each for each in factor_range(usual, odds))
    spare = 1 - lowest.sum(axis=1, keepdims=True)

    def mean_tilt(order: Int[AnyArray, "visits treatments"]) -> PerVisit:
        """When the treatments take the spare probability in this order."""
        room, ranked = (xp.take_along_axis(x, order, axis=1) for x in (highest - lowest, tilt))
        given = xp.clip(spare - (xp.cumsum(room, axis=1) - room), 0, room)
        return (lowest * tilt + given * ranked).sum(axis=1)

    rising, recorded = xp.argsort(tilt, axis=1), (usual * tilt).sum(axis=1)
    return recorded / mean_tilt(rising[:, ::-1]), recorded / mean_tilt(rising)


def robust_outcome(outcome: Each, threshold: Any, least: Any, most: Any) -> Each:
    """Its mean is a lower bound on the outcome's true mean, whatever the threshold.

    With `factor_range`, it is w Y + (1 - w) (q - (1 + odds) max(q - Y, 0)), where w is `least`.
    The bound is sharp where the threshold q is the conditional 1 / (1 + odds) quantile of Y.
    For an upper bound, negate the outcome and the result.
    """
    excess = outcome - threshold
    return threshold + namespace(excess, least, most).minimum(least * excess, most * excess)


def worst_factors(
    outcome: PerVisit,
    weight: PerVisit,
    least: PerVisit,
    most: PerVisit,
    group: Int[AnyArray, " visits"],
    mean: Any = 1.0,
) -> tuple[PerVisit, PerVisit]:
    """The factors that make each group's weighted mean outcome least, and the best thresholds.

    They lie between `least` and `most`, and have the weighted `mean` in each group.
    """
    xp = namespace(outcome, weight, least, most, group)
    order = xp.lexsort((outcome, group))
    outcome, weight, least, most, group, lack = (
        xp.asarray(each)[order] for each in (outcome, weight, least, most, group, mean - least)
    )
    start, end = (xp.searchsorted(group, group, side) for side in ("left", "right"))
    room = weight * (most - least)
    filled, owed = (xp.cumsum(xp.append(0, each)) for each in (room, weight * lack))
    # The lowest outcomes take the greatest factor, until the group's mean is reached.
    full = filled[start] + owed[end] - owed[start]
    share = xp.clip((full - filled[:-1]) / xp.where(room > 0, room, 1), 0, 1)
    pivot = xp.clip(xp.searchsorted(filled, full) - 1, start, end - 1)
    back = xp.argsort(order)
    return (least + share * (most - least))[back], outcome[pivot][back]
