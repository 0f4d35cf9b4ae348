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
from lsm.core.bellman.criteria import Criterion
from lsm.core.chain.online import Tracker, regressors
from lsm.core.regime.state import Encoder, State
from lsm.core.simulate.scenario import AbstractScenario, Moment, Protocol
from lsm.core.simulate.simulator import AbstractClinician, follow, in_batches, refuse_faults
from lsm.data.cells import Label, label_key
from lsm.data.names import find_column
from lsm.data.schema import Schema, Variable
from lsm.data.visits import Visits
from lsm.errors import InputError, listing
from lsm.precision import in_float64, to_host
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.planning.cohort import Chooser

HORIZONS = ("long_run", "follow_up")
_LEAST_VISITS = 120
_LEFT_OUT = 1e-5  # Of the discount's total weight.


class LearnedRegime(AbstractClinician):
    """A learned regime with its own fitted filters. It sees the values and gaps, no truth."""

    trackers: tuple[Tracker, ...]
    mean: Array
    scale: Array
    chooser: Chooser
    schema: Schema = eqx.field(static=True)  # The analysis's, whose orders may differ.

    @classmethod
    def of(
        cls,
        scenario: AbstractScenario,
        fits: Sequence[FittedModel],
        visits: Visits,
        encoder: Encoder,
        regime: Any,
        stochastic: bool,
    ) -> Self:
        trackers = tuple(to_host(Tracker.of(fit, scenario.protocol.longest_gap)) for fit in fits)
        chooser = Chooser.of(regime, visits, fits[0].states if fits else 1, stochastic)
        parts: Any = trackers, encoder.mean, encoder.scale, chooser, visits.schema
        return cls(*parts)

    def blank_memory(self, first: Moment) -> Any:
        return [each.model.initial for each in self.trackers], jnp.zeros(len(self.schema.variables))

    def decide(
        self, scenario: AbstractScenario, memory: Any, now: Moment, previous: Array
    ) -> tuple[Array, Any]:
        (beliefs, earlier), theirs = memory, scenario.protocol.schema
        places = _places("treatments", theirs.treatments, self.schema.treatments)
        last = jnp.append(places, -1)[previous]
        values = jnp.stack([_read(each, theirs, now.values) for each in self.schema.variables])
        beliefs = [
            each.update(belief, each.matrix(last, now.gap, values), values, earlier, last >= 0)
            for each, belief in zip(self.trackers, beliefs, strict=True)
        ]
        state = State(
            belief=jnp.stack(beliefs).mean(axis=0) if beliefs else jnp.ones(1),
            features=(regressors(self.schema.variables, values) - self.mean) / self.scale,
            previous=jax.nn.one_hot(last, len(places)),
            feasible=jnp.ones(len(places), bool),
            columns={each.name: v for each, v in zip(self.schema.variables, values, strict=True)},
        )
        return self.chooser(state)[places], (beliefs, values)


def _places(what: str, theirs: Sequence[Label], ours: Sequence[Label]) -> np.ndarray:
    """Where each of the scenario's labels is among the analysis's."""
    keys = list(map(label_key, ours))
    if sorted(keys) != sorted(map(label_key, theirs)):
        raise InputError(f"The scenario's {what} are {listing(theirs)}, not {listing(ours)}.")
    return np.array([keys.index(label_key(label)) for label in theirs], int)


def _read(variable: Variable, theirs: Schema, values: Array) -> Array:
    names = [each.name for each in theirs.variables]
    index = names.index(find_column(variable.name, names, " in the scenario"))
    places = _places(
        f"levels of {variable.name!r}", theirs.variables[index].levels, variable.levels
    )
    return jnp.asarray(places, float)[values[index].astype(int)] if len(places) else values[index]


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
