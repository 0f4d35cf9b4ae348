"""The chain of matrices and densities that a model gives a panel."""

from dataclasses import replace
from typing import Self

import equinox as eqx
from jaxtyping import Array, Float, Int, Shaped

from lsm.core.arrays import AnyArray, flattened
from lsm.core.chain.dynamics import Dynamics
from lsm.core.model.latent import LatentModel
from lsm.core.model.suitability import check_block, check_layout, unsuited
from lsm.core.panel.records import Panel


class Chain(eqx.Module):
    """All that inference needs. Step j's matrix leads from step j - 1 to step j.

    At a first visit every row is the initial distribution, so patients who share a lane are
    independent and the algorithms need no special case. Rows sum to the chance that nothing cuts
    the gap short. The rate of what does is among the densities of its step.
    """

    matrices: Float[Array, "steps lanes states states"]
    log_densities: Float[Array, "steps lanes states"]
    has_zeros: bool = eqx.field(static=True, default=True)  # Whether a matrix may have any.


class TabledChain(eqx.Module):
    """The same, with each distinct matrix held once."""

    table: Float[Array, "matrices states states"]
    index: Int[Array, "steps lanes"]
    log_densities: Float[Array, "steps lanes states"]
    has_zeros: bool = eqx.field(static=True)

    @property
    def whole(self) -> Chain:
        return Chain(self.table[self.index], self.log_densities, self.has_zeros)

    def given(self, logs: Float[AnyArray, "visits hidden"], panel: Panel) -> Self:
        """With more evidence at each visit."""
        more = logs[panel.lane_visit].reshape(self.log_densities.shape)
        return replace(self, log_densities=self.log_densities + more)


def joined_chain(model: LatentModel, chain: TabledChain, panel: Panel) -> Chain:
    """Over the whole of a belief."""
    copies, dynamics = chain.whole, Dynamics(model)
    matrices = dynamics.joined_matrices(copies.matrices, panel.lane_gap < 0)
    has_zeros = copies.has_zeros or model.classes > 1
    return Chain(matrices, copies.log_densities.reshape(matrices.shape[:3]), has_zeros)


def separate_chains(model: LatentModel, panel: Panel) -> TabledChain:
    """With a lane for each part of a belief that no move leaves, which is less work to filter."""
    _check_panel(model, panel)
    dynamics = Dynamics(model)
    logs = dynamics.with_endings(model.log_densities(panel.observations), panel)
    table, index = dynamics.matrices(panel)
    logs = logs[panel.lane_visit].reshape(*index.shape, -1)
    return TabledChain(table, index, logs, dynamics.has_zeros or panel.watched is not None)


def _check_panel(model: LatentModel, panel: Panel) -> None:
    sizes = Dynamics(model).demands(panel)
    sizes["blocks of measures"] = len(model.emissions), len(panel.observations)
    for what, (ours, theirs) in sizes.items():
        if ours != theirs:
            raise unsuited(f"the model has {ours} {what}; the panel has {theirs}")
    if model.care is not None and panel.choices is None:
        raise unsuited("the model has a model of care; the panel lacks what that reads")
    for emission, data in zip(model.emissions, panel.observations, strict=True):
        check_block(emission, data)
    if panel.layout is not None:
        check_layout(model.emissions, model.layout, panel.layout)


def by_visit(
    in_lanes: Shaped[Array, "steps lanes *each"], panel: Panel
) -> Shaped[Array, "visits *each"]:
    """From steps x lanes to the table's order."""
    return flattened(in_lanes)[panel.position]
