"""A patient's own normal effect on the log rates, as hidden classes at a quadrature's nodes."""

import numpy as np
from jaxtyping import Float

from lsm.core.arrays import AnyArray

MOST_NODES = 61


def normal_nodes(count: int) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """Evenly spaced nodes for a standard normal, and their weights.

    A long history makes the integrand a narrow bump, which falls between Gauss-Hermite's nodes
    sooner. This spacing balances the trapezoid rule's error against that of the lost tails.
    """
    nodes = (np.arange(count) - (count - 1) / 2) * np.sqrt(2 * np.pi / count)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def frailty_moments(
    chances: Float[AnyArray, "rows nodes"], sd: Float[AnyArray, ""]
) -> tuple[Float[AnyArray, " rows"], Float[AnyArray, " rows"]]:
    """The mean and the standard deviation of the effect, from each node's probability."""
    effects = sd * normal_nodes(chances.shape[1])[0]
    mean = chances @ effects
    return mean, (chances * (effects[None] - mean[:, None]) ** 2).sum(axis=1) ** 0.5
