"""The most probable sequence of states."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from lsm.core.chain.filtering import make_chain
from lsm.core.chain.logarithmic import possible
from lsm.core.chain.matrices import Chain, by_visit
from lsm.core.chain.scaled import Now
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel

States = Int[Array, " lanes"]
Origins = Int[Array, "lanes states"]


@eqx.filter_jit
def viterbi(model: LatentModel, panel: Panel) -> Int[Array, " visits"]:
    """Each visit's state on the patient's most probable path, counted from zero.

    An impossible visit gets -1, and its measures are left out.
    """
    return by_visit(most_probable_path(make_chain(model, panel)), panel)


def most_probable_path(chain: Chain) -> Int[Array, "steps lanes"]:
    def extend(score: Now, step: Chain) -> tuple[Now, tuple[Origins, Bool[Array, " lanes"]]]:
        paths = score[:, :, None] + jnp.log(step.matrices * possible(step.matrices))
        score = paths.max(axis=1) + step.log_densities
        impossible = score.max(axis=1) == -jnp.inf
        score = jnp.where(impossible[:, None], paths.max(axis=1), score)
        return score - score.max(axis=1, keepdims=True), (paths.argmax(axis=1), impossible)

    def trace_back(state: States, origins: Origins) -> tuple[States, States]:
        return jnp.take_along_axis(origins, state[:, None], axis=1)[:, 0], state

    start = jnp.zeros_like(chain.log_densities[0])
    score, steps = jax.lax.scan(extend, start, chain)
    origins, impossible = steps
    path = jax.lax.scan(trace_back, score.argmax(axis=1), origins, reverse=True)[1]
    return jnp.where(impossible, -1, path)
