"""The latent model, and the chain of matrices and densities that it gives a panel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsm.core.arrays import AnyArray
from lsm.core.chain.kernel import gap_kernel
from lsm.core.model.emissions import AbstractEmission
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.rates import Rates
from lsm.core.model.suitability import check_block, check_layout, unsuited
from lsm.core.panel.layout import Layout
from lsm.core.panel.records import Observations, Panel
from lsm.core.parameters import contrasts, log_probabilities, map_free, to_contrasts
from lsm.errors import InputError

Emission = Gaussian | AbstractEmission


class LatentModel(eqx.Module):
    """The initial distribution, the rates and the emissions (the paper's varrho)."""

    initial_logits: Float[AnyArray, " contrasts"]
    rates: Rates
    emissions: tuple[Emission, ...]
    initial_slopes: Float[AnyArray, "inputs contrasts"] | None = None  # On `panel.initial_inputs`.
    initial_zeros: bool = eqx.field(static=True, default=False)  # Whether some state is ruled out.
    layout: Layout | None = eqx.field(static=True, default=None)  # Of the panel that was fitted.

    @classmethod
    def from_parameters(cls, initial: Any, rates: Rates, emissions: Sequence[Emission]) -> Self:
        """`emissions` follow the order of the panel's blocks of measures."""
        initial = np.asarray(initial, float)
        if initial.shape != (len(rates.allowed),) or (initial < 0).any() or not initial.sum() > 0:
            raise InputError("The initial distribution needs one probability for each state.")
        return cls(to_contrasts(initial), rates, tuple(emissions), initial_zeros=not initial.all())

    @property
    def states(self) -> int:
        return len(self.rates.allowed)

    @property
    def initial(self) -> Float[Array, " states"]:
        return jnp.exp(log_probabilities(self.initial_logits))

    def initial_given(
        self, inputs: Float[AnyArray, "patients inputs"]
    ) -> Float[Array, "patients states"]:
        """Each patient's initial distribution: a multinomial logit in their inputs."""
        assert self.initial_slopes is not None
        return jnp.exp(log_probabilities(self.initial_logits[None] + inputs @ self.initial_slopes))

    def log_densities(self, observations: Sequence[Observations]) -> Float[Array, "visits states"]:
        """The emissions are independent given the state."""
        pairs = zip(self.emissions, observations, strict=True)
        first, *others = (emission.log_densities(data) for emission, data in pairs)
        return sum(others, first)

    def reorder(self, order: np.ndarray) -> Self:
        """The same model, whose state k is this one's state `order[k]`."""
        basis = contrasts(self.states)
        moved = basis @ basis[:, order].T
        return replace(
            self,
            initial_logits=moved @ self.initial_logits,
            rates=self.rates.reorder(order),
            emissions=map_free(lambda leaf: leaf[order], self.emissions),
            initial_slopes=map_free(lambda slopes: slopes @ moved.T, self.initial_slopes),
        )


class Chain(eqx.Module):
    """All that inference needs. Step j's matrix leads from step j - 1 to step j.

    At a first visit every row is the initial distribution, so patients who share a lane are
    independent and the algorithms need no special case.
    """

    matrices: Float[Array, "steps lanes states states"]
    log_densities: Float[Array, "steps lanes states"]
    has_zeros: bool = eqx.field(static=True, default=True)  # Whether a matrix may have any.


def make_chain(model: LatentModel, panel: Panel) -> Chain:
    _check_panel(model, panel)
    square, index = (model.states, model.states), panel.lane_gap
    generators = jax.vmap(model.rates.generator)(panel.treatment, panel.covariates)
    matrices = jax.vmap(gap_kernel)(generators, panel.gaps).reshape(-1, *square)
    if panel.initial_inputs is None:
        initial = model.initial[None]
    else:
        initial = model.initial_given(panel.initial_inputs)
        index = jnp.where(index < 0, len(matrices) + panel.patient[panel.lane_visit], index)
    starts = jnp.broadcast_to(initial[:, None], (len(initial), *square))
    return Chain(
        matrices=jnp.concatenate([matrices, starts])[index],
        log_densities=model.log_densities(panel.observations)[panel.lane_visit],
        has_zeros=model.initial_zeros or not model.rates.irreducible,
    )


def _check_panel(model: LatentModel, panel: Panel) -> None:
    slopes, inputs = model.initial_slopes, panel.initial_inputs
    sizes = {
        "treatments": (len(model.rates.design.value), panel.treatments),
        "rate covariates": (len(model.rates.slopes), panel.covariates.shape[1]),
        "blocks of measures": (len(model.emissions), len(panel.observations)),
        "initial inputs": (
            0 if slopes is None else len(slopes),
            0 if inputs is None else inputs.shape[1],
        ),
    }
    for what, (ours, theirs) in sizes.items():
        if ours != theirs:
            raise unsuited(f"the model has {ours} {what}; the panel has {theirs}")
    for emission, data in zip(model.emissions, panel.observations, strict=True):
        check_block(emission, data)
    if panel.layout is not None:
        check_layout(model.emissions, model.layout, panel.layout)


def by_visit(in_lanes: Array, panel: Panel) -> Array:
    """From steps x lanes to the table's order."""
    return in_lanes.reshape(-1, *in_lanes.shape[2:])[panel.position]
