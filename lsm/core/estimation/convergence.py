"""Whether a point is a maximum of the likelihood, by its exact gradient and Hessian."""

from enum import IntEnum
from typing import NamedTuple

from jaxtyping import Float, Int

from lsm.core.arrays import AnyArray, full_precision, namespace
from lsm.core.estimation.information import RIDGE, WEAK, Information

# A fit has converged when a Newton step would gain less log-likelihood than this.
TOLERANCE = 1e-3


class Status(IntEnum):
    """How a fit ended. `Status(int(maximum.status)).message` says what to try."""

    CONVERGED = 0
    NOT_FINITE = 1
    SADDLE = 2
    STILL_RISING = 3
    ITERATION_CAP = 4

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = (
    "The fit reached a maximum.",
    "The likelihood or its curvature is not finite. Look for a bad gap or treatment, or for a "
    "visit that the start makes impossible: `visit_log_likelihoods` shows which.",
    "The fit ended where the likelihood has no peak. Try another start, or fewer states.",
    "The likelihood could still rise, but the climb stalled. Enable float64, or try another start "
    "or fewer states.",
    "The fit ran out of iterations. Raise max_iterations, or try another start.",
)


class PeakCheck(NamedTuple):
    """The verdict on a point, and how to climb on from it."""

    status: Int[AnyArray, ""]
    gain: Float[AnyArray, ""]  # Of a Newton step, in log-likelihood.
    restart: Float[AnyArray, " parameters"]  # The point itself, or one beside it if it is a saddle.
    scaling: Float[
        AnyArray, "parameters parameters"
    ]  # To coordinates in which the likelihood is round.


@full_precision
def check_peak(information: Information, vector: Float[AnyArray, " parameters"]) -> PeakCheck:
    """`vector` has the free parameters at which `information` was computed."""
    xp = namespace(information.observed, vector)
    finite = xp.isfinite(information.observed).all() & xp.isfinite(information.scores).all()
    scores, observed = (xp.where(finite, x, 0) for x in (information.scores, information.observed))
    values, directions = Information(scores, observed, information.shrinkage).spectrum
    gradient = scores.sum(axis=0) - RIDGE * vector
    if (shrinkage := information.shrinkage) is not None:
        gradient -= shrinkage.slope(vector)
    gain = (gradient @ directions) ** 2 @ (1 / xp.abs(values).clip(RIDGE)) / 2
    saddle, level = values[0] < -WEAK / 4, gain < TOLERANCE
    failures = [Status.NOT_FINITE.value, Status.SADDLE.value, Status.STILL_RISING.value]
    return PeakCheck(
        status=xp.select([~finite, saddle, ~level], failures, Status.CONVERGED.value),
        gain=xp.asarray(gain),
        restart=vector + xp.where(saddle & level, 0.1, 0) * directions[:, 0],
        scaling=directions / xp.sqrt(xp.abs(values).clip(10 * RIDGE))[None],
    )
