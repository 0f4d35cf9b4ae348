"""The true value of a regime in a scenario, by following many simulated patients."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from lsm.compiling import compiled
from lsm.latent.online import Tracker, regressors
from lsm.precision import in_float64
from lsm.regimes.criteria import Criterion
from lsm.regimes.policies import AbstractPolicy, policy_probabilities
from lsm.regimes.state import Encoder
from lsm.studies.scenario import AbstractScenario, Moment, Protocol
from lsm.studies.simulator import AbstractClinician, follow, in_batches, refuse_faults

HORIZONS = ("long_run", "follow_up")
_LEAST_VISITS = 120
_LEFT_OUT = 1e-5  # Of the discount's total weight.


class LearnedRegime(AbstractClinician):
    """A learned policy with its own fitted filter. It sees the values and gaps, no truth."""

    tracker: Tracker | None
    mean: Array
    scale: Array
    policy: AbstractPolicy
    stochastic: Array

    @classmethod
    def of(
        cls, tracker: Tracker | None, encoder: Encoder, policy: AbstractPolicy, stochastic: bool
    ) -> Self:
        parts: Any = encoder.mean, encoder.scale, policy, np.asarray(stochastic)
        return cls(tracker, *parts)

    def blank_memory(self, first: Moment) -> Any:
        return jnp.ones(1) if self.tracker is None else self.tracker.model.initial, first.values

    def decide(
        self, scenario: AbstractScenario, memory: Any, now: Moment, previous: Array
    ) -> tuple[Array, Any]:
        (belief, earlier), protocol = memory, scenario.protocol
        if self.tracker is not None:
            matrix = self.tracker.matrix(previous, now.gap, now.values)
            belief = self.tracker.update(belief, matrix, now.values, earlier, previous >= 0)
        features = (regressors(protocol.schema.variables, now.values) - self.mean) / self.scale
        state = protocol.state(now, previous).replace(belief=belief, features=features)
        one_visit = jax.tree.map(lambda leaf: leaf[None], state)
        chances = policy_probabilities(self.policy, one_visit, self.stochastic)[0]
        return chances, (belief, now.values)


def length(protocol: Protocol, criteria: Sequence[Criterion]) -> int:
    """Enough visits for the discount to die out, and for the longest follow-up."""
    largest = max((each.discount for each in criteria if each.discount < 1), default=0)
    fading = math.ceil(math.log(_LEFT_OUT) / math.log(largest)) if largest else 0
    return max(_LEAST_VISITS, protocol.most_visits, fading)


@in_float64
def returns(
    scenario: AbstractScenario,
    clinicians: Sequence[AbstractClinician],
    criteria: Sequence[Criterion],
    keys: PRNGKeyArray,
) -> np.ndarray:
    """Clinicians x criteria x `HORIZONS` x patients, all from the same random numbers.

    A long-run average leaves out the first third of the visits. A patient with no recorded
    transition has no follow-up average, and gets NaN.
    """
    visits = length(scenario.protocol, criteria)
    discounts = np.array([float(criterion.discount) for criterion in criteria])
    alike: dict[Any, list[int]] = defaultdict(list)
    for index, clinician in enumerate(clinicians):
        arrays, rest = eqx.partition(clinician, eqx.is_array)
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(arrays))
        alike[jax.tree.structure(clinician), shapes, *jax.tree.leaves(rest)].append(index)
    found = np.empty((len(clinicians), len(criteria), len(HORIZONS), len(keys)))
    for group in alike.values():
        stacked = jax.tree.map(_stack, *(clinicians[index] for index in group))
        follow_group = partial(_totals, scenario, stacked, len(group), discounts, visits)
        totals, faults = in_batches(follow_group, keys)
        refuse_faults(faults)
        found[group] = np.moveaxis(totals, 0, -1)
    return found


def _stack(*leaves: Any) -> Any:
    return np.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]


@compiled
def _totals(
    scenario: AbstractScenario,
    clinicians: AbstractClinician,
    count: int,
    discounts: Any,
    visits: int,
    keys: PRNGKeyArray,
) -> tuple[Array, Array]:
    def one(clinician: AbstractClinician) -> tuple[Array, Array]:
        course, step = follow(scenario, clinician, keys, visits), jnp.arange(visits)
        recorded = jnp.roll(course.followed, -1, axis=1) & (step < visits - 1)[None]

        def total(discount: Array) -> Array:
            settled = (discount < 1) | (step >= visits // 3)
            counted = jnp.stack([jnp.broadcast_to(settled, recorded.shape), recorded], axis=1)
            weights = counted * (discount**step)[None, None]
            sums = (weights * course.utility[:, None]).sum(axis=2)
            return jnp.where(discount < 1, sums, sums / weights.sum(axis=2))

        return jax.vmap(total, out_axes=1)(discounts), course.faults.max(axis=1)

    return eqx.filter_vmap(one, out_axes=1, axis_size=count)(clinicians)
