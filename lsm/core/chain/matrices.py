"""The chain of matrices and densities that a model gives a panel."""

from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lsm.core.arrays import block_diagonal, by_class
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
    """Over each class's states in turn."""
    chains, (steps, lanes) = class_chains(model, panel), panel.lane_gap.shape
    if model.classes == 1:
        return chains
    blocks = chains.matrices.reshape(steps, lanes, model.classes, model.states, model.states)
    starts = blocks[..., 0, :].reshape(steps, lanes, 1, -1)
    matrices = jnp.where(panel.lane_gap[..., None, None] < 0, starts, block_diagonal(blocks))
    return Chain(matrices, chains.log_densities.reshape(steps, lanes, -1))


def class_chains(model: LatentModel, panel: Panel) -> Chain:
    """No move leaves a class, so each gets a copy of every lane, which starts with its share."""
    _check_panel(model, panel)
    classes, states, index = model.classes, model.states, panel.lane_gap
    rates, log_densities = model.rates, model.log_densities(panel.observations)
    if panel.ending is not None:
        exits = jax.vmap(rates.exits)(panel.treatment, panel.covariates)
        ended = log_or_impossible(exits.mT.reshape(-1, model.hidden_size))[panel.ending]
        log_densities += jnp.where(panel.ending[:, None] < 0, 0, ended)
    if panel.prompted is not None:
        log_densities += jnp.where(
            panel.prompted[:, None], log_or_impossible(rates.visit_rates)[None], 0
        )
    matrices = _kernels(rates, panel)
    if panel.pieces is not None:
        still = jnp.broadcast_to(jnp.eye(states), (1, classes, states, states))
        pieces = jnp.concatenate([matrices, still])[panel.pieces.T]
        matrices = jnp.concatenate([matrices, reduce(jnp.matmul, pieces)])
    if panel.initial_inputs is None:
        initial = model.first_weights(None)[None]
    else:
        initial = jax.vmap(model.first_weights)(panel.initial_inputs)
        index = jnp.where(index < 0, len(matrices) + panel.patient[panel.lane_visit], index)
    starts = initial.reshape(-1, classes, 1, states).repeat(states, axis=2)
    return Chain(
        matrices=jnp.concatenate([matrices, starts])[index].reshape(len(index), -1, states, states),
        log_densities=log_densities[panel.lane_visit].reshape(len(index), -1, states),
        # An event may follow a visit at once, from a state that must then allow it.
        has_zeros=model.initial_zeros or not (rates.irreducible and all(map(all, rates.terminal))),
    )


def _kernels(rates: Rates, panel: Panel) -> Float[Array, "gaps classes states states"]:
    drivers = panel.treatment, panel.covariates
    blocks, leaving = jax.vmap(rates.class_generators)(*drivers), jax.vmap(rates.leaving)(*drivers)
    leaving = None if leaving is None else by_class(leaving, rates.classes)
    found = jax.vmap(gap_kernels, (1, None, 1), 2)(blocks, panel.gaps, leaving)
    return found.reshape(-1, *blocks.shape[1:])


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
