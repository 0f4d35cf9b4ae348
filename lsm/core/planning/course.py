"""What becomes of a simulated cohort in calendar time: survival, states, measures and treatments.

Simulated patients never have an event, so each carries the chance of having lived so far. Within a
gap, the chances of the states and events come from the rates, and need no draws.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from lsm.core.arrays import AnyArray, by_class, full_precision, one_hot
from lsm.core.planning.cohort import WorldCohort, retrace
from lsm.core.planning.world import World
from lsm.core.regime.propensity import Care

_ByTime = Float[AnyArray, "times patients"]


class CohortCourse(NamedTuple):
    """At each time since the start. The measures and treatments are among those still alive."""

    incidence: Float[AnyArray, "times events"]
    time_in_states: Float[AnyArray, "times states"]
    measures: Float[AnyArray, "times means"]  # The latest recorded: a mean, or each level's share.
    treatments: Float[AnyArray, "times treatments"]
    followed: Float[AnyArray, "times 1"]  # The share of the cohort whose visits go on so long.


@full_precision
def cohort_course(
    world: World,
    cohort: WorldCohort,
    belief: Float[AnyArray, "visits hidden"],
    counts: Float[AnyArray, " visits"],
    care: tuple[Care, Care] | None,
    times: Float[AnyArray, " times"],
    included: Float[AnyArray, " patients"],
) -> CohortCourse:
    """Of the `included` patients. The arguments before `times` are as for `cohort_value`."""
    path, (steps, patients) = retrace(world, cohort, belief, counts, care), cohort.treatment.shape
    taken_gaps, both = (path.at, path.chosen[:-1], cohort.gap), lambda f: jax.vmap(jax.vmap(f))
    passage, length = both(path.gaps.course)(*taken_gaps)
    survives = (path.chosen[:-1] * passage.kernel.sum(axis=-1)).sum(axis=-1)
    alive = jnp.cumprod(jnp.roll(survives, 1, axis=0).at[0].set(1), axis=0)[..., None, None]
    start, end, ended = (alive * each for each in both(path.gaps.waiting)(*taken_gaps))
    cuts, ends = start.shape[2], jnp.cumsum(length, axis=0)

    # A visit at one of the times has been made by then, whatever the rounding.
    step = (ends[:, None] <= times[None, :, None] * (1 + 1e-9)).sum(axis=0)
    followed, step, patient = step < steps, step.clip(0, steps - 1), jnp.arange(patients)[None]
    place = cuts * (1 - (ends[step, patient] - times[:, None]) / length[step, patient]).clip(0, 1)
    cut = place.astype(int).clip(0, cuts - 1)
    at, part = (step, patient, cut), (place - cut)[..., None]

    def so_far(each: Float[AnyArray, "steps patients cuts kinds"]) -> AnyArray:
        whole, own = each.sum(axis=2), each[step, patient]
        shares = (place[..., None] - jnp.arange(cuts)[None, None]).clip(0, 1)
        before = (jnp.cumsum(whole, axis=0) - whole)[step, patient]
        return before + (shares[..., None] * own).sum(axis=2)

    living, dead = ((1 - part) * start[at] + part * end[at]).sum(axis=2), so_far(ended)
    spent = so_far((start + end) / 2 * length[..., None, None] / cuts)
    weight = (counts[cohort.points.row[0]] * included)[None] * followed
    weight = weight * jnp.cumprod(path.ratio, axis=0)[step, patient]

    def mean(
        values: Float[AnyArray, "times patients each"], by: _ByTime | float, total: _ByTime
    ) -> AnyArray:
        total = (weight * total).sum(axis=1, keepdims=True)
        return ((weight * by)[..., None] * values).sum(axis=1) / jnp.maximum(total, 1e-100)

    columns, everyone = cohort.points.state.columns, living + dead.sum(axis=2)
    measures = [
        one_hot(columns[each.name], len(each.levels))
        if each.levels
        else columns[each.name][..., None]
        for each in world.tracker.variables[: cohort.measures.shape[2]]
    ]
    return CohortCourse(
        mean(dead, 1.0, everyone),
        mean(by_class(spent, world.model.classes).sum(axis=2), 1.0, everyone),
        mean(jnp.concatenate(measures, axis=2)[step, patient], living, living),
        mean(cohort.chances[step, patient], living, living),
        (followed @ included / included.sum())[:, None],
    )
