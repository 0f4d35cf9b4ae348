"""One analysis from several imputed data sets."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from lsm import limits
from lsm.core.parameters import Fixed, from_vector, to_vector
from lsm.core.regime.nudge import Nudge
from lsm.data.reading import conform
from lsm.data.visits import Visits, require_visits, treatment_codes
from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.inference.overlap import Overlap
from lsm.procedures.inference.rubin import pool, pool_intervals
from lsm.procedures.latent.estimates import estimates_table


def matching_sets(completed: Sequence[Visits]) -> list[Visits]:
    """The data sets under one schema, once they are known to be copies of the same visits."""
    for each in completed:
        require_visits(each)
    if len(completed) < 2:
        raise InputError("Pooling needs at least 2 imputed data sets.")
    limits.check(len(completed), limits.IMPUTATIONS, "imputed data sets", "Use fewer.")
    schema = completed[0].schema
    sets, keys = [conform(each, schema) for each in completed], [schema.patient, schema.time]
    for number, each in enumerate(sets, 1):
        ours, theirs = (v.table[keys].astype(str).to_numpy() for v in (each, sets[0]))
        if not np.array_equal(ours, theirs) or any(
            treatment_codes(each) != treatment_codes(sets[0])
        ):
            raise InputError(
                f"Imputed data set {number} has other patients, times or treatments than the "
                "first. They may differ only in the values that were filled in."
            )
    return sets


def pooled(members: Sequence[AnalysisRecord]) -> AnalysisRecord:
    """The members share their order of states, their units and their basis."""
    first, level = members[0], members[0].settings.level
    if first.regime_name is None:
        mean = np.mean([to_vector(each.regime) for each in members], axis=0)
        regime, name = from_vector(first.regime, mean), None
        if isinstance(regime, Nudge):
            slopes = np.mean([cast(Nudge, each.regime).care.slopes.value for each in members], 0)
            regime = replace(regime, care=replace(regime.care, slopes=Fixed(slopes)))
    else:
        names = [each.regime_name for each in members]
        chosen = members[names.index(max(names, key=names.count))]
        regime, name = chosen.regime, chosen.regime_name
    ends = [end for each in members for end in each._problem.value_range]
    return replace(
        first,
        regime=regime,
        regime_name=name,
        _learned=pool([each._learned for each in members]),
        _current_care=pool([each._current_care for each in members]),
        optimal_value=pool_intervals([each.optimal_value for each in members], level).within(
            min(ends), max(ends)
        ),
        region=None,
        overlap=worst([each.overlap for each in members]),
        converged=all(each.converged for each in members),
        warnings=distinct([each.warnings for each in members]),
        imputations=tuple(members),
    )


@in_float64
def pooled_parameters(record: AnalysisRecord, robust: bool = False) -> pd.DataFrame:
    if record.fit is None:
        raise InputError("This analysis has no latent model.")
    fits = [(each.fit.model, each.fit.information) for each in record._members if each.fit]
    return estimates_table(fits, record.fit.structure, record.visits.schema, robust)


def worst(overlaps: Sequence[Overlap]) -> Overlap:
    return min(overlaps, key=lambda each: (not each.poor, each.effective_sample_size))


def distinct(warnings: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Each imputation's warnings, but for those that an earlier one gave with other details."""
    kept: dict[str, str] = {}
    for own in warnings:
        kinds = [re.sub(r"[\d.,]+", "", re.split("[:;]|because", text)[0]) for text in own]
        earlier = set(kept.values())
        kept |= {text: kind for text, kind in zip(own, kinds, strict=True) if kind not in earlier}
    return tuple(kept)
