"""Hazard ratios between treatments, covariates' values and periods."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lsm.core.prognosis.spells import rate_ratios
from lsm.precision import in_float64
from lsm.procedures.latent.covariates import period_names, shown_time
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis.conditions import (
    by_group,
    for_each_group,
    generators,
    reference_position,
)
from lsm.procedures.prognosis.delta import Differentiated, Intervals, propagate
from lsm.schema.labels import Label


class _Contrast(NamedTuple):
    variable: str | None
    value: Label
    reference: Label | None
    treatment: int
    column: int | None = None  # Of the rates' inputs.


@in_float64
def hazard_ratios(
    fit: FittedModel, *, reference: Label | None = None, robust: bool = False, level: float = 0.95
) -> pd.DataFrame:
    """What each treatment, rate covariate and period multiplies the rate of each move by.

    Treatments are compared with `reference`, by default the first. A numeric covariate's ratio is
    for one more unit. The log rates are additive, so no ratio depends on the other variables.
    A formula has a ratio for each of its terms. With a frailty, ratios are within a patient.
    """
    # The terms then stand as inputs of their own.
    direct = replace(fit.model.rates, terms=(), input_mean=None)
    fit = replace(fit, model=replace(fit.model, rates=direct))
    rates, intervals = (
        direct.without_frailty().in_class(0),
        Intervals(fit.information, robust, level),
    )
    base, (starts, ends) = reference_position(fit, reference), rates.moves
    contrasts = list(_contrasts(fit, base))
    # A step of one standard deviation keeps the rates in range, whatever the covariate's unit.
    steps, acts = np.ones(len(contrasts)), np.ones((len(contrasts), len(starts)), bool)
    inputs = np.tile(rates.mean_inputs, (len(contrasts) + 1, 1))
    for row, each in enumerate(contrasts):
        if each.column is not None:
            steps[row] = rates.covariate_scale.value[each.column]
            inputs[row, each.column] += steps[row]
            acts[row] = rates.acts_on[each.column] if rates.acts_on else True
    treatments = np.array([*(each.treatment for each in contrasts), base])
    found = generators(fit, treatments, inputs)
    own = (each[:, starts, ends] for each in by_group(fit, found))
    ratios = Differentiated.joined(
        [propagate(rate_ratios, [e[:-1], e[-1]], steps)[acts] for e in own]
    )
    names = fit.structure.targets
    rows = [(*contrasts[c][:3], names[starts[m]], names[ends[m]]) for c, m in np.argwhere(acts)]
    labels = pd.DataFrame(rows, None, ["variable", "value", "reference", "from", "to"], object)
    labels[["from", "to"]] = labels[["from", "to"]].infer_objects()
    return intervals.table(for_each_group(fit, labels), ratios, "log", derived=False)


def _contrasts(fit: FittedModel, base: int) -> Iterator[_Contrast]:
    schema, changes = fit.visits.schema, fit.structure.rate_changes
    for a in schema.treatment_order:
        if a != base:
            yield _Contrast(schema.treatment, schema.treatments[a], schema.treatments[base], a)
    terms = fit.structure.term_names
    inputs: list[tuple[str, Label, Label | None]] = [(name, "per unit", None) for name in terms]
    for each in () if terms else fit.structure.layout(schema).rate_covariates:
        levels = [(each.name, label, each.levels[0]) for label in each.levels[1:]]
        inputs += levels if each.levels else [(each.name, "per unit", None)]
    for name in period_names(changes, schema):
        period = name.removeprefix(f"{schema.time} ")
        inputs.append((schema.time, period, f"before {shown_time(changes[0], schema)}"))
    for column, labels in enumerate(inputs):
        yield _Contrast(*labels, base, column)
