"""What each treatment does to the measures: at once, and through the hidden states."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from lsm.core.chain.dynamics import Dynamics
from lsm.core.model.family import Family
from lsm.core.model.latent import LatentModel
from lsm.core.parameters import from_vector
from lsm.core.prognosis import spells
from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.latent.covariates import Start, Values
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis.conditions import checked_span, conditions, reference_position
from lsm.procedures.prognosis.delta import Differentiated, Intervals, crossed, propagate
from lsm.schema.labels import Label
from lsm.schema.variables import Variable


@in_float64
def relief(
    fit: FittedModel,
    horizon: float | None = None,
    *,
    reference: Label | None = None,
    covariates: Values = None,
    start: Start = None,
    robust: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """Each treatment's relief of each measure, apart from its effect on the illness.

    The `part` `shift` is the relief, on the measure's link scale. `illness` is the mean measure
    that the hidden states alone would give, over the time alive from a first visit to `horizon` on
    that treatment. `total` is that mean with the shift. Each is given as it is, and then less that
    of the `reference` treatment, by default the first. `horizon` is by default as long as patients
    were followed. The other options are those of `transition_probabilities`.
    """
    if not fit.structure.treatment_shift:
        raise InputError("This model has no treatment shift. Fit it with --treatment-shift.")
    intervals, horizon = Intervals(fit.information, robust, level), checked_span(horizon, fit)
    given, parameters = (
        conditions(fit, None, covariates, start, horizon),
        Differentiated.parameters(fit),
    )
    order, base = given.treatments, given.treatments.index(reference_position(fit, reference))
    first, durations = propagate(_initial, [parameters], fit.model), given.durations(horizon)
    shares = [
        propagate(_shares, [first, given.whole[own]], Dynamics(fit.model), durations)
        for own in np.arange(len(given.whole.value)).reshape(len(order), -1)
    ]
    held = Differentiated.joined([each[None] for each in shares])
    means = propagate(_means, [parameters, held], fit.model, np.array(order))
    shifts = propagate(_shifts, [parameters], fit.model)[:, order]

    blocks, schema = fit.structure.layout(fit.visits.schema).blocks, fit.visits.schema
    shifted = [(emission, blocks[k]) for k, emission in _shifted(fit.model).items()]
    outputs = [name for emission, block in shifted for name in emission.treatment_outputs(block)]
    measures, rows = _mean_rows([block for _, block in shifted])
    labels = [schema.treatments[a] for a in order]
    # Each treatment, and then each other one less the reference.
    same, others = np.eye(len(order)), np.delete(np.arange(len(order)), base)
    contrasts = np.vstack([same, same[others] - same[base]])
    compared = [*labels, *(labels[a] for a in others)]
    against = np.array([None] * len(order) + [labels[base]] * len(others), object)

    def table(part: str, names: list[str], found: Differentiated) -> pd.DataFrame:
        cells = crossed({"part": [part], "measure": names, "treatment": compared})
        cells["reference"] = pd.Series(np.tile(against, len(names)), dtype=object)
        cells["horizon"] = np.nan if part == "shift" else horizon
        found = found.map(lambda each: np.einsum("ca,ma...->mc...", contrasts, each))
        return intervals.table(cells, found, "plain", derived=part != "shift")

    parts = [table(part, measures, means[k][rows]) for k, part in enumerate(("illness", "total"))]
    return pd.concat([table("shift", outputs, shifts), *parts], ignore_index=True)


def _shifted(model: LatentModel) -> dict[int, Family]:
    """By block. A state that is seen exactly has no shift."""
    return {k: e for k, e in enumerate(model.emissions) if isinstance(e, Family) and e.shift}


def _mean_rows(blocks: Sequence[Sequence[Variable]]) -> tuple[list[str], list[int]]:
    """The names and the places of the means to show. Of two levels, one says it all."""
    names: list[str] = []
    rows: list[int] = []
    count = 0
    for measure in (measure for block in blocks for measure in block):
        codes = measure.level_order[len(measure.levels) == 2 :] if measure.levels else []
        names += [f"{measure.name}={measure.levels[code]}" for code in codes] or [measure.name]
        rows += [count + code for code in codes] or [count]
        count += max(len(measure.levels), 1)
    return names, rows


def _shifts(vector: Array, model: LatentModel) -> Float[Array, "outputs treatments"]:
    emissions = _shifted(from_vector(model, vector)).values()
    return jnp.vstack([emission.treatment_effects() for emission in emissions])


def _initial(vector: Array, model: LatentModel) -> Float[Array, " hidden"]:
    return from_vector(model, vector).initial


def _shares(
    first: Array, generators: Array, dynamics: Dynamics, durations: Array
) -> Float[Array, " states"]:
    """Of the time alive."""
    spent = spells.time_in_states(generators, durations)[: len(first), : len(first)]
    spent = dynamics.of_states(first @ spent)
    return spent / spent.sum()


def _means(
    vector: Array, shares: Float[Array, "treatments states"], model: LatentModel, order: Array
) -> Float[Array, "2 means treatments"]:
    """Without the shift and with it, at the mean of any covariates of the measures."""
    emissions = _shifted(from_vector(model, vector)).values()

    def mean(in_force: Array, own: Array) -> Array:
        at_visit = (e.with_inputs(jnp.append(e.shift.mean.value, in_force)) for e in emissions)
        return own @ jnp.column_stack([each.expectation() for each in at_visit])

    marks = jax.nn.one_hot(order, len(order), dtype=shares.dtype)
    return jnp.stack([jax.vmap(mean, out_axes=1)(each, shares) for each in (0 * marks, marks)])
