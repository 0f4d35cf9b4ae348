"""`rollout.returns` for several replicates at once, under `vmap`."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from lsm.compiling import compiled, unoptimised
from lsm.core.bellman.criteria import Criterion, Discounting
from lsm.core.simulate.scenario import AbstractScenario
from lsm.core.simulate.simulator import AbstractClinician
from lsm.studies import rollout
from lsm.studies.running import BATCH, in_batches, refuse_faults
from lsm.studies.together import Together, stacked


def batched_returns(
    scenario: AbstractScenario,
    clinicians: Sequence[Sequence[AbstractClinician]],
    criteria: Sequence[Criterion],
    keys: Sequence[PRNGKeyArray],
) -> np.ndarray:
    """Replicates come first. Each has its own patients, and clinicians of the others' forms."""
    groups, orders = zip(*map(Together.of, clinicians), strict=True)
    discounts, end = stacked(list(map(Discounting.of, criteria))), np.zeros(())
    values = unoptimised(rollout._action_values)(scenario, discounts, end)
    shared = discounts, end, values, rollout.length(scenario, criteria)
    totals, faults = in_batches(
        lambda each: _totals(scenario, stacked(groups), shared, each),
        jnp.stack(list(keys), axis=1),
        most=max(2 * BATCH // len(orders[0]), 1),
    )
    refuse_faults(faults)
    return np.moveaxis(totals, 0, -1)[:, np.argsort(orders[0])]


@compiled
def _totals(scenario: AbstractScenario, groups: Together, shared: Any, keys: PRNGKeyArray) -> Any:
    arrays, rest = eqx.partition(groups, eqx.is_array)

    def one(own: Together, patients: PRNGKeyArray) -> Any:
        return rollout._totals.__wrapped__(scenario, eqx.combine(own, rest), *shared, patients)  # type: ignore[attr-defined]

    return jax.vmap(one, (0, 1), 1)(arrays, keys)
