"""State probabilities in hindsight. They describe a history, and never drive a regime."""

import equinox as eqx
import jax
from jaxtyping import Array, Float

from lsm.core.chain.filtering import forward, predict
from lsm.core.model.latent import LatentModel, by_visit, make_chain
from lsm.core.panel.records import Panel


@eqx.filter_jit
def smooth(model: LatentModel, panel: Panel) -> Float[Array, "visits states"]:
    """The probability of each state at each visit, given all of the patient's visits."""
    chain = make_chain(model, panel)
    beliefs, _ = forward(chain)

    def step(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        belief, matrix = inputs
        joint = belief[:, :, None] * matrix
        # The filter's floor is spread over the earlier states, so that both passes agree.
        predicted = predict(belief, matrix)
        joint += belief[:, :, None] * predict(belief, 0 * matrix)[:, None]
        smoothed = (joint * (later / predicted)[:, None]).sum(axis=-1)
        return smoothed, smoothed

    _, earlier = jax.lax.scan(step, beliefs[-1], (beliefs[:-1], chain.matrices[1:]), reverse=True)
    return by_visit(beliefs.at[:-1].set(earlier), panel)
