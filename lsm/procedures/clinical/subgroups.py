"""The gain within groups of patients that were told apart at the first visit."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from lsm.core.bellman.decisions import value_features
from lsm.core.regime.propensity import Propensity
from lsm.core.regime.values import ValueFeatures
from lsm.data import formulas
from lsm.data.groups import baseline_groups
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.findings import Finding
from lsm.precision import in_float64
from lsm.procedures.analysis.estimators import estimator_of
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.inference.intervals import Linearised, joint_covariance, simultaneous
from lsm.procedures.inference.rubin import pool
from lsm.procedures.latent.covariates import as_list


class Subgroups(NamedTuple):
    table: pd.DataFrame
    warnings: tuple[Finding, ...]


def among(problem: Problem, patients: np.ndarray) -> Problem:
    """For these patients alone.

    Their own equations and propensities show what they gain, even if no state tells them apart.
    """
    decisions = problem.decisions
    own, states = patients[np.asarray(decisions.patient)], decisions.states
    weight, starts = decisions.weight * own, decisions.reference_weight * own
    if not (weight.any() and starts.any()):
        raise InputError("none of its patients has both a reference visit and a transition.")
    model, care = decisions.value_model, decisions.propensity
    if isinstance(model, ValueFeatures):
        model = value_features(model.terms, states, weight)
    if isinstance(care, Propensity) and not decisions.nudged:  # A nudge tilts everyone's care.
        given, possible = np.where(own, care.treatment, -1), care.possible
        care = Propensity.fit(
            states, given, possible if care.restricted else None, care.first_apart, care.weight
        )
    parts = {"weight": weight, "reference_weight": starts, "value_model": model, "propensity": care}
    return replace(problem, decisions=replace(decisions, **parts), starts_under={})


def _unmodelled(problem: Problem, source: str) -> bool:
    """Whether a value from the latent model would be blind to what sets the groups apart."""
    if problem.fit is None or not problem.settings.model_based:
        return False
    layout = problem.fit.structure.layout(problem.visits.schema)
    seen = {each.name for each in (*layout.measures, *layout.rate_covariates)}
    return bool(formulas.columns_read(source, problem.visits) - seen)


def _gain(
    record: AnalysisRecord, source: str, label: str, patients: np.ndarray
) -> tuple[Linearised, list[Finding]]:
    problem, name = record._problem, f"the learned regime where {source} is {label}"
    if _unmodelled(problem, source) and not problem.confounded:
        problem = problem.under(replace(record.settings, estimator="weighted"))
    try:
        estimator = estimator_of(among(problem, patients))
        value, overlap = estimator.cross_fitted(record._crossed, care := estimator.care())
    except InputError as error:
        raise InputError(f"In the subgroup where {source} is {label}: {error}") from None
    return value - care, estimator.unsupported(overlap, name)


def equality_test(gains: Sequence[Linearised]) -> float:
    """The p-value of Wald's test. What learning adds to all the gains cancels between them."""
    gains = [replace(each, selection_variance=0.0, disagreement=0.0) for each in gains]
    contrasts = [each - gains[0] for each in gains[1:]]
    found = np.array([each.value for each in contrasts])
    statistic = found @ np.linalg.pinv(joint_covariance(contrasts), hermitian=True) @ found
    freedom = min(1e6, *(each.degrees_of_freedom for each in contrasts))
    return float(scipy.special.fdtrc(len(found), freedom, statistic / len(found)))


def _blind(problem: Problem, sources: Sequence[str]) -> Iterator[Finding]:
    for source in (each for each in sources if problem.confounded and _unmodelled(problem, each)):
        yield Finding(
            "subgroup-unmodelled",
            f"The gain comes from the latent model, whose rates do not depend on {source}. So its "
            "groups differ only in how they start, and the test says nothing of how they respond. "
            "Add a rate covariate.",
            subgroup=source,
        )


@in_float64
def subgroups(record: AnalysisRecord, sources: str | Sequence[str] | None = None) -> Subgroups:
    sources = as_list(sources or record.settings.subgroups or ())
    if not (sources and all(isinstance(each, str) for each in sources)):
        raise InputError("Name the subgroups as expressions: here, or with --subgroup.")
    if isinstance(record.settings.reference, Visits):
        raise InputError("Subgroups are of these patients, so the reference must be too.")
    problem, level = record._problem, record.settings.level
    rows, gains, warnings = [], [], list(_blind(problem, sources))
    for source in dict.fromkeys(sources):
        by_member = [
            baseline_groups(source, each.visits, np.asarray(each.decisions.states.belief))
            for each in (member._problem for member in record._members)
        ]
        own = []
        for label, patients in by_member[0].items():
            found = [
                _gain(member, source, label, groups[label])
                for member, groups in zip(record._members, by_member, strict=True)
            ]
            own.append(pool([each for each, _ in found]) if record.imputations else found[0][0])
            warnings += found[0][1]
            about = {"subgroup": source, "group": label, "patients": int(patients.sum())}
            rows.append(about | asdict(own[-1].interval(level)) | {"warned": bool(found[0][1])})
        p_value = equality_test(own)
        rows[-len(own) :] = [row | {"p_value": p_value} for row in rows[-len(own) :]]
        gains += own
    joint = simultaneous(gains, level, record.settings.seed)
    table = pd.DataFrame(rows).assign(
        simultaneous_lower=[each.lower for each in joint],
        simultaneous_upper=[each.upper for each in joint],
    )
    return Subgroups(table, tuple(warnings))
