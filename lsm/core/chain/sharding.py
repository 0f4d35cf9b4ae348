"""Share the patients among devices. Each filters its own, and only the results are joined."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lsm.core.panel.layout import Layout
from lsm.core.panel.packed import VisitTable
from lsm.core.panel.parts import SplitPanel, split
from lsm.core.panel.records import Panel
from lsm.errors import InputError

_AXIS = "patients"


class ShardedPanel(SplitPanel):
    """Stands in for a `Panel` in the likelihood and the filter, with a part on each device."""

    mesh: Mesh = eqx.field(static=True)

    def map(self, function: Callable[[Any, Panel], Any], model: Any) -> Any:
        """`function` gives per-visit arrays. They come back in the table's order."""
        arrays, rest = eqx.partition(model, eqx.is_array)

        def on_one_device(shared: Any, part: Panel) -> Any:
            return function(eqx.combine(shared, rest), jax.tree.map(lambda leaf: leaf[0], part))

        whole, apart = PartitionSpec(), PartitionSpec(_AXIS)
        found = jax.shard_map(
            on_one_device, mesh=self.mesh, in_specs=(whole, apart), out_specs=apart, check_vma=False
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
    found = split(visits, layout, visits.arrays(layout), len(targets))
    mesh = Mesh(np.array(targets[: len(found.visit)]), (_AXIS,))
    given = {each.name: getattr(found, each.name) for each in fields(SplitPanel)}
    given["parts"] = jax.device_put(found.parts, NamedSharding(mesh, PartitionSpec(_AXIS)))
    return ShardedPanel(**given, mesh=mesh)
