"""The chain of matrices and densities that a model gives a panel."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsm.core.chain.kernel import gap_kernel
from lsm.core.model.latent import LatentModel
from lsm.core.model.suitability import check_block, check_layout, unsuited
from lsm.core.panel.records import Panel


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
