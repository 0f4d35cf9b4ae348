"""Score tests of what a fitted model leaves out. They need no refit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsm.core.arrays import AnyArray, namespace
from lsm.core.chain.filtering import filter_chain, with_choices
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel

_DEPENDENT = 1e-8  # A combination of scores with this share of their variance is none at all.


def evidence_scores(
    model: LatentModel, panel: Panel, evidence: Float[AnyArray, "visits hidden"]
) -> Float[Array, " visits"]:
    """Each visit's score for a new parameter, which multiplies `evidence` in the log densities."""
    chain = with_choices(model, panel)[0]

    def terms(size: Float[Array, ""]) -> Float[Array, " visits"]:
        return filter_chain(model, chain.given(size * evidence, panel), panel)[1]

    return jax.jvp(terms, (jnp.zeros(()),), (jnp.ones(()),))[1]


class ScoreTest(NamedTuple):
    statistic: Float[AnyArray, ""]  # Chi-squared, if the new parameters are zero.
    freedom: Float[AnyArray, ""]
    step: Float[AnyArray, " scores"]  # Their one-step estimates.


def score_test(
    total: Float[AnyArray, " scores"], terms: Float[AnyArray, "patients scores"]
) -> ScoreTest:
    """`terms` are each patient's scores, less what estimating the other parameters takes up.

    They are not centred, so a few patients cannot make the statistic large.
    """
    xp, covariance = namespace(total, terms), terms.T @ terms
    spread = xp.sqrt(xp.diagonal(covariance))
    scale = xp.where(spread > 0, 1 / xp.where(spread > 0, spread, 1), 0)
    values, directions = xp.linalg.eigh(covariance * scale[None] * scale[:, None])
    kept = values > _DEPENDENT
    along = (total * scale) @ directions * kept / xp.where(kept, values, 1)
    step = scale * (directions @ along)
    return ScoreTest(total @ step, kept.sum(), step)
