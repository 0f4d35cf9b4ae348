"""Share the patients among devices. Each filters its own, and only the results are joined."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int

from lsm.data.panel import Observations, Panel, make_panel, pad, padded_size
from lsm.data.sizes import reserve
from lsm.data.visits import Visits, patient_codes
from lsm.errors import InputError

_AXIS = "patients"


class ShardedPanel(eqx.Module):
    """Stands in for a `Panel` in the likelihood and the filter, with the same results."""

    parts: Panel  # Each array has a first axis for the devices.
    position: Int[Array, " visits"]  # Where each visit is in the flattened parts.
    present: Bool[Array, " visits"]
    patient: Int[Array, " visits"]
    patients: int = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)

    def map(self, function: Callable[[Any, Panel], Any], model: Any) -> Any:
        """`function` gives per-visit arrays. They come back in the table's order."""
        arrays, rest = eqx.partition(model, eqx.is_array)

        def on_one_device(shared: Any, part: Panel) -> Any:
            return function(eqx.combine(shared, rest), jax.tree.map(lambda leaf: leaf[0], part))

        specs: Any = {
            "in_specs": (PartitionSpec(), PartitionSpec(_AXIS)),
            "out_specs": PartitionSpec(_AXIS),
        }
        found = jax.shard_map(on_one_device, mesh=self.mesh, check_vma=False, **specs)(
            arrays, self.parts
        )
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


def shard_panel(visits: Visits, devices: int | Sequence[Any], **options: Any) -> ShardedPanel:
    """Like `make_panel`, with about as many visits on each device."""
    codes, targets = patient_codes(visits), chosen_devices(devices)
    starts = np.searchsorted(codes, codes)
    device = np.unique(starts * len(targets) // len(codes), return_inverse=True)[1]
    groups = [replace(visits, table=visits.table[device == k]) for k in range(device.max() + 1)]
    sizes: dict[str, int] = {}
    # The later sizes depend on the earlier ones, and the last pass has them all.
    for names in (("visits", "steps", "width"), ("groups", "lanes"), ()):
        with reserve(sizes) as needs:
            panels = [make_panel(group, **options) for group in groups]
        sizes |= {name: max(needs[name]) for name in names if needs[name]}
    mesh = Mesh(np.array(targets[: len(groups)]), (_AXIS,))
    panels = [replace(each, patients=len(visits.patients)) for each in _equal_patterns(panels)]
    parts = jax.tree.map(lambda *leaves: np.stack(leaves), *panels)
    size, within = padded_size(visits), np.arange(len(codes)) - np.searchsorted(device, device)
    arrays: Any = (
        jax.device_put(parts, NamedSharding(mesh, PartitionSpec(_AXIS))),
        pad(device * sizes["visits"] + within, size, sizes["visits"] - 1),
        np.arange(size) < len(codes),
        pad(codes.astype(np.int32), size),
        len(visits.patients),
        mesh,
    )
    return ShardedPanel(*arrays)


def _equal_patterns(panels: list[Panel]) -> list[Panel]:
    def padded(data: Observations, block: int) -> Observations:
        most = max(len(panel.observations[block].patterns) for panel in panels)
        patterns: Any = pad(np.asarray(data.patterns), most, True)
        return replace(data, patterns=patterns)

    return [
        replace(panel, observations=tuple(padded(d, b) for b, d in enumerate(panel.observations)))
        for panel in panels
    ]
