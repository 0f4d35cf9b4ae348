"""The chain of matrices and densities that a model gives a panel."""

from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsm.core.arrays import block_diagonal
from lsm.core.chain.kernel import gap_kernels
from lsm.core.model.emissions import log_or_impossible
from lsm.core.model.latent import LatentModel
from lsm.core.model.rates import Rates
from lsm.core.model.suitability import check_block, check_layout, unsuited
from lsm.core.panel.records import Panel


class Chain(eqx.Module):
    """All that inference needs. Step j's matrix leads from step j - 1 to step j.

    At a first visit every row is the initial distribution, so patients who share a lane are
    independent and the algorithms need no special case. Rows sum to the chance of no terminal
    event and no prompted visit. The rate of either is among the densities of its step.
    """

    matrices: Float[Array, "steps lanes states states"]
    log_densities: Float[Array, "steps lanes states"]
    has_zeros: bool = eqx.field(static=True, default=True)  # Whether a matrix may have any.


def make_chain(model: LatentModel, panel: Panel) -> Chain:
    _check_panel(model, panel)
    size, index = model.hidden_size, panel.lane_gap
    rates, log_densities = model.rates, model.log_densities(panel.observations)
    if panel.ending is not None:
        exits = jax.vmap(rates.exits)(panel.treatment, panel.covariates)
        ended = log_or_impossible(exits.mT.reshape(-1, size))[panel.ending]
        log_densities += jnp.where(panel.ending[:, None] < 0, 0, ended)
    if panel.prompted is not None:
        log_densities += jnp.where(
            panel.prompted[:, None], log_or_impossible(rates.visit_rates)[None], 0
        )
    matrices = _kernels(rates, panel)
    if panel.pieces is not None:
        pieces = jnp.concatenate([matrices, jnp.eye(size)[None]])[panel.pieces.T]
        matrices = jnp.concatenate([matrices, reduce(jnp.matmul, pieces)])
    if panel.initial_inputs is None:
        initial = model.first_weights(None)[None]
    else:
        initial = jax.vmap(model.first_weights)(panel.initial_inputs)
        index = jnp.where(index < 0, len(matrices) + panel.patient[panel.lane_visit], index)
    starts = jnp.broadcast_to(initial[:, None], (len(initial), size, size))
    return Chain(
        matrices=jnp.concatenate([matrices, starts])[index],
        log_densities=log_densities[panel.lane_visit],
        # An event may follow a visit at once, from a state that must then allow it.
        has_zeros=model.initial_zeros or not (rates.irreducible and all(map(all, rates.terminal))),
    )


def _kernels(rates: Rates, panel: Panel) -> Float[Array, "gaps states states"]:
    """No move leaves a class, so each class's block is worked out alone."""
    drivers, (groups, width) = (panel.treatment, panel.covariates), panel.gaps.shape
    blocks, leaving = jax.vmap(rates.class_generators)(*drivers), jax.vmap(rates.leaving)(*drivers)
    _, classes, states, _ = blocks.shape
    found = gap_kernels(
        blocks.reshape(-1, states, states),
        jnp.repeat(panel.gaps, classes, axis=0),
        None if leaving is None else leaving.reshape(-1, states),
    )
    found = found.reshape(groups, classes, width, states, states).swapaxes(1, 2)
    return block_diagonal(found.reshape(-1, classes, states, states))


def _check_panel(model: LatentModel, panel: Panel) -> None:
    inputs = panel.initial_inputs
    sizes = {
        "treatments": (len(model.rates.design.value), panel.treatments),
        "rate covariates": (len(model.rates.covariate_mean.value), panel.covariates.shape[1]),
        "terminal events": (model.rates.events, panel.events),
        "blocks of measures": (len(model.emissions), len(panel.observations)),
        "initial inputs": (model.initial_inputs, 0 if inputs is None else inputs.shape[1]),
        "marks of prompted visits": (
            int(model.rates.prompts is not None),
            int(panel.prompted is not None),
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
