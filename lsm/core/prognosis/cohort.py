"""What a followed cohort shows, to set beside what a model expects of it."""

from jaxtyping import Float

from lsm.core.arrays import AnyArray, namespace


def aalen_johansen(
    at_risk: Float[AnyArray, " times"], counts: Float[AnyArray, "times events"]
) -> tuple[Float[AnyArray, "times outcomes"], Float[AnyArray, "times outcomes"]]:
    """Kaplan-Meier survival and then each event's cumulative incidence, with their variances.

    The variances are the delta method's, which for survival is Greenwood's.
    """
    xp = namespace(at_risk, counts)
    risk, ended = at_risk[:, None], counts.sum(axis=1, keepdims=True)
    alive = xp.cumprod(1 - ended / risk, axis=0)
    before = xp.concatenate([xp.ones((1, 1)), alive[:-1]])
    incidence = xp.cumsum(before * counts / risk, axis=0)
    greenwood = ended / (risk * xp.maximum(risk - ended, 1))

    def since(weights: Float[AnyArray, "times _"]) -> Float[AnyArray, "times events"]:
        """The sum over earlier times of a weight times the incidence since then."""
        return incidence * weights.cumsum(axis=0) - (incidence * weights).cumsum(axis=0)

    variance = (
        incidence * since(greenwood)
        - since(greenwood * incidence)
        - 2 * since(before * counts / risk**2)
        + (before**2 * counts * (risk - counts) / risk**3).cumsum(axis=0)
    )
    variances = xp.hstack([alive**2 * greenwood.cumsum(axis=0), xp.maximum(variance, 0)])
    return xp.hstack([alive, incidence]), variances


def between_visits(
    belief: Float[AnyArray, "points states"],
    since: Float[AnyArray, "points states states"],
    until: Float[AnyArray, "points states states"],
    smoothed: Float[AnyArray, "points states"],
) -> tuple[Float[AnyArray, "points states"], Float[AnyArray, "points states"]]:
    """A living patient's state inside a gap: as foreseen from its start, and in hindsight.

    `belief` is filtered at the gap's start and `smoothed` is at its end. `since` and `until` are
    the kernels of the gap's two parts.
    """
    xp = namespace(belief, since, until, smoothed)

    def shares(weights: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
        total = weights.sum(axis=1, keepdims=True)
        return weights / xp.where(total > 0, total, 1)

    foreseen = shares((belief[:, :, None] * since).sum(axis=1))
    return foreseen, (shares(foreseen[:, :, None] * until) * smoothed[:, None]).sum(axis=2)
