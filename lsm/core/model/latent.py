"""The latent model, and the chain of matrices and densities that it gives a panel."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsm.core.chain.kernel import transition_matrices
from lsm.core.model.emissions import AbstractEmission
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.rates import Rates
from lsm.core.panel.records import Observations, Panel
from lsm.core.parameters import contrasts, log_probabilities, map_free, to_contrasts
from lsm.errors import InputError

Emission = Gaussian | AbstractEmission


class LatentModel(eqx.Module):
    """The initial distribution, the rates and the emissions (the paper's varrho)."""

    initial_logits: Float[Array, " contrasts"]
    rates: Rates
    emissions: tuple[Emission, ...]

    @classmethod
    def from_parameters(cls, initial: Any, rates: Rates, emissions: Sequence[Emission]) -> Self:
        """`emissions` follow the order of the panel's blocks of measures."""
        initial = np.asarray(initial, float)
        if initial.shape != (len(rates.allowed),) or (initial < 0).any() or not initial.sum() > 0:
            raise InputError("The initial distribution needs one probability for each state.")
        logits: Any = to_contrasts(initial)
        return cls(logits, rates, tuple(emissions))

    @property
    def states(self) -> int:
        return len(self.rates.allowed)

    @property
    def initial(self) -> Float[Array, " states"]:
        return jnp.exp(log_probabilities(self.initial_logits))

    def log_densities(self, observations: Sequence[Observations]) -> Float[Array, "visits states"]:
        """The emissions are independent given the state."""
        pairs = zip(self.emissions, observations, strict=True)
        first, *others = (emission.log_densities(data) for emission, data in pairs)
        return sum(others, first)

    def reorder(self, order: np.ndarray) -> Self:
        """The same model, whose state k is this one's state `order[k]`."""
        basis = contrasts(self.states)
        logits = basis @ (self.initial_logits @ basis)[order]
        emissions = map_free(lambda leaf: leaf[order], self.emissions)
        return type(self)(logits, self.rates.reorder(order), emissions)


class Chain(NamedTuple):
    """All that inference needs. Step j's matrix leads from step j - 1 to step j.

    At a first visit every row is the initial distribution, so patients who share a lane are
    independent and the algorithms need no special case.
    """

    matrices: Float[Array, "steps lanes states states"]
    log_densities: Float[Array, "steps lanes states"]


def make_chain(model: LatentModel, panel: Panel) -> Chain:
    # JAX would clamp an index out of range, and give a plausible wrong answer.
    ours = len(model.rates.design.value), len(model.rates.slopes), len(model.emissions)
    theirs = panel.treatments, panel.covariates.shape[1], len(panel.observations)
    if ours != theirs:
        raise InputError(
            f"The model has {ours} treatments, rate covariates and emissions; "
            f"the panel has {theirs}."
        )
    square = model.states, model.states
    generators = jax.vmap(model.rates.generator)(panel.treatment, panel.covariates)
    matrices = jax.vmap(transition_matrices)(generators, panel.gaps).reshape(-1, *square)
    matrices = jnp.concatenate([matrices, jnp.broadcast_to(model.initial, (1, *square))])
    return Chain(
        matrices[panel.lane_gap], model.log_densities(panel.observations)[panel.lane_visit]
    )


def by_visit(in_lanes: Array, panel: Panel) -> Array:
    """From steps x lanes to the table's order."""
    return in_lanes.reshape(-1, *in_lanes.shape[2:])[panel.position]
