"""State probabilities in hindsight. They describe a history, and never drive a regime."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsm.core.chain.filtering import make_chain
from lsm.core.chain.logarithmic import backward_weights, log_filter
from lsm.core.chain.matrices import by_visit
from lsm.core.chain.scaled import Now
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel


@eqx.filter_jit
def smooth(model: LatentModel, panel: Panel) -> Float[Array, "visits states"]:
    """The probability of each state at each visit, given all of the patient's visits.

    An impossible visit gets NaN, and its measures are left out.
    """
    chain = make_chain(model, panel)
    found = log_filter(chain.matrices, chain.log_densities)
    backward = backward_weights(chain.matrices, found) * chain.matrices

    def step(smoothed: Now, matrix: Float[Array, "lanes states states"]) -> tuple[Now, Now]:
        earlier = (matrix * smoothed[:, None]).sum(axis=-1)
        return earlier / earlier.sum(axis=-1, keepdims=True), smoothed

    smoothed = jax.lax.scan(step, jnp.exp(found.beliefs[-1]), backward, reverse=True)[1]
    return by_visit(jnp.where(found.terms[..., None] == -jnp.inf, jnp.nan, smoothed), panel)
