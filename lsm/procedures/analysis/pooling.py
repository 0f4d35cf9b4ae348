"""One analysis from several imputed data sets."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from lsm import limits
from lsm.data.reading import conform
from lsm.data.visits import Visits, require_visits, treatment_codes
from lsm.errors import InputError
from lsm.findings import Finding, as_findings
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
        regime, name = first.settings.policy_kind.mean([each.regime for each in members]), None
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
        model_check=first.model_check
        and pool_intervals([e.model_check for e in members if e.model_check], level),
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
    kept: dict[str, Any] = {}
    for own in map(as_findings, warnings):
        earlier = set(kept.values())
        kept |= {each: _subject(each) for each in own if _subject(each) not in earlier}
    return tuple(kept)


def _subject(finding: Finding) -> tuple[str, ...]:
    return finding.code, *(str(x) for x in finding.figures.values() if not isinstance(x, Real))
