"""Share the patients among devices. Each filters its own, and only the results are joined."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Bool, Int

from lsm.core.arrays import AnyArray
from lsm.core.panel.layout import Layout
from lsm.core.panel.packed import VisitTable, common_sizes, pack
from lsm.core.panel.records import Observations, Panel
from lsm.core.panel.sizes import Padding, pad, padded_size
from lsm.core.panel.units import Units
from lsm.errors import InputError

_AXIS = "patients"


class ShardedPanel(eqx.Module):
    """Stands in for a `Panel` in the likelihood and the filter, with the same results."""

    parts: Panel  # Each array has a first axis for the devices.
    position: Int[AnyArray, " visits"]  # Where each visit is in the flattened parts.
    present: Bool[AnyArray, " visits"]
    patient: Int[AnyArray, " visits"]
    patients: int = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)
    units: Units | None = None

    def map(self, function: Callable[[Any, Panel], Any], model: Any) -> Any:
        """`function` gives per-visit arrays. They come back in the table's order."""
        arrays, rest = eqx.partition(model, eqx.is_array)

        def on_one_device(shared: Any, part: Panel) -> Any:
            return function(eqx.combine(shared, rest), jax.tree.map(lambda leaf: leaf[0], part))

        whole, split = PartitionSpec(), PartitionSpec(_AXIS)
        found = jax.shard_map(
            on_one_device, mesh=self.mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )(arrays, self.parts)
        return jax.tree.map(lambda values: values[self.position], found)


def chosen_devices(devices: int | Sequence[Any]) -> list[Any]:
    found = jax.devices()
    if isinstance(devices, int) and 1 <= devices <= len(found):
        return found[:devices]
    if (
        isinstance(devices, Sequence)
        and devices
        and all(isinstance(d, jax.Device) for d in devices)
    ):
        return list(dict.fromkeys(devices))
    raise InputError(
        f"devices must be a list of JAX devices, or a number up to the {len(found)} that JAX sees, "
        f"not {devices!r}. On a CPU, set JAX_NUM_CPU_DEVICES."
    )


def shard_panel(visits: VisitTable, devices: int | Sequence[Any], **options: Any) -> ShardedPanel:
    """Like `make_panel`, with about as many visits on each device."""
    layout, targets = Layout.of(visits.schema, **options), chosen_devices(devices)
    rows = visits.arrays(layout)
    codes = rows["patient"]
    starts, patients = np.searchsorted(codes, codes), int(codes[-1]) + 1
    device = np.unique(starts * len(targets) // len(codes), return_inverse=True)[1]
    groups = [{name: rows[name][device == k] for name in rows} for k in range(device.max() + 1)]
    # Each part keeps the patients' own numbers.
    initial = rows["initial"][np.unique(starts)] if layout.initial_covariates else None
    shared: dict[str, Any] = {"patients": patients, "initial_inputs": initial, "units": None}
    sizes = common_sizes(layout, groups, lambda _, needs: max(needs))
    panels = [replace(pack(layout, group, Padding(sizes)), **shared) for group in groups]
    mesh = Mesh(np.array(targets[: len(groups)]), (_AXIS,))
    parts = jax.tree.map(lambda *leaves: np.stack(leaves), *_equal_patterns(panels))
    size, within = padded_size(visits), np.arange(len(codes)) - np.searchsorted(device, device)
    return ShardedPanel(
        parts=jax.device_put(parts, NamedSharding(mesh, PartitionSpec(_AXIS))),
        position=pad(device * sizes["visits"] + within, size, sizes["visits"] - 1),
        present=np.arange(size) < len(codes),
        patient=pad(codes.astype(np.int32), size),
        patients=patients,
        mesh=mesh,
        units=Units(*(rows[k][np.unique(starts)] for k in Units._fields))
        if "site" in rows
        else None,
    )


def _equal_patterns(panels: list[Panel]) -> list[Panel]:
    def padded(data: Observations, block: int) -> Observations:
        most = max(len(panel.observations[block].patterns) for panel in panels)
        return replace(data, patterns=pad(np.asarray(data.patterns), most, True))

    return [
        replace(panel, observations=tuple(padded(d, b) for b, d in enumerate(panel.observations)))
        for panel in panels
    ]
