"""The checks of a regime's weights: overlap, balance and a negative control."""

from dataclasses import replace

import numpy as np
import scipy

from lsm.core.arrays import with_constant
from lsm.data import visits as table
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.checks.past import Past, unexplained
from lsm.procedures.checks.questions import Asked, settled, untested
from lsm.procedures.inference.check import Check
from lsm.procedures.inference.intervals import Linearised
from lsm.schema.labels import Label

# In standard deviations from the mean of all. Between two arms, it is the usual limit of 0.1.
_IMBALANCE = 0.05
_FEWEST_PATIENTS = 30  # Who had a treatment. With fewer, a standard error is too rough.


def overlap(record: AnalysisRecord) -> Asked:
    size, total = record.overlap.effective_sample_size, record.overlap.transitions
    warned = [each for each in record.findings if each.code in ("poor-overlap", "rare-choices")]
    if warned:
        remedy = "Rule out unusual choices with --feasible, merge rare treatments, or try a nudge."
        finding = "Too few visits are treated as the regime would treat them."
        return Asked(Check("overlap", "failed", finding, remedy, size, warning=warned[0]))
    finding = f"For this regime, the {total:,} transitions are worth {size:,.0f} when weighted."
    if record.settings.model_based:
        finding = "The regime makes few choices that care almost never makes for such patients."
    return Asked(Check("overlap", "passed", finding, statistic=size))


def balance(problem: Problem, past: Past, rows: np.ndarray) -> Asked:
    """Weighted, each treatment's visits should be like all those at which it could be given.

    `rows` are the places of the visits of `past` among the decisions.
    """
    if problem.settings.model_based:
        return untested("balance", "The values use no weights.")
    decisions, ordinary, schema = (
        problem.decisions,
        table.ordinary_visits(past.visits),
        past.visits.schema,
    )
    features, measures = past.states.features.clip(-3, 3), [each.name for each in schema.measures]
    names = [name for each in schema.variables for name in each.regressors]
    parts = (features, features**2, past.earlier(past.latest), past.usual, past.states.belief)
    labels = [
        *map(repr, names),
        *(f"the square of {name!r}" for name in names),
        *(f"{name!r} at the visit before" for name in measures),
        *(f"the earlier mean of {name!r}" for name in measures),
        *["the belief"] * past.states.belief.shape[1],
    ]
    values, patient = np.hstack(parts)[ordinary], past.patient[ordinary]
    propensity = np.asarray(problem.equations.propensity)[rows]
    found: list[tuple[float, float, str, Label]] = []
    for treatment, label in enumerate(schema.treatments):
        could = (decisions.weight[rows] > 0) & ~decisions.rare[rows, treatment]
        weights = (decisions.treatment[rows] == treatment)[could] / propensity[could]
        if len(np.unique(patient[could][weights > 0])) < _FEWEST_PATIENTS:
            continue
        places = np.flatnonzero(ordinary)[could]
        own = values[could] - np.average(values[could], 0, past.weight[places])
        own /= np.where((spread := own.std(axis=0)) > 1e-9, spread, np.inf)
        terms = past.totals((weights - 1)[:, None] * own, places)
        errors = terms.sum(axis=0) / (np.linalg.norm(terms, axis=0) + 1e-9)
        differences = terms.sum(axis=0) / (weights @ past.weight[places])
        found += zip(abs(errors), differences, labels, [label] * len(labels), strict=True)
    if not found:
        return untested("balance", f"No treatment was given to {_FEWEST_PATIENTS} patients.")
    large = [each for each in found if abs(each[1]) > _IMBALANCE]
    errors, difference, name, label = max(large or found, key=lambda each: each[0])
    failure = Check(
        "balance",
        "failed",
        f"After weighting, visits with treatment {label!r} differ from all by {difference:+.2f} "
        f"standard deviations in {name}, so the propensities are wrong.",
        "Check the column of propensities."
        if problem.settings.propensity
        else "Add that as a covariate, or use --estimator doubly-robust or --method planning.",
        float(abs(difference)),
        p_value=float(min(2 * len(found) * scipy.special.ndtr(-errors), 1)),
    )
    passed = "After weighting, the treated differ from the untreated by little, or by chance."
    return Asked(failure, passed, omitted=np.hstack(parts[1:4]), trifling=not large)


def negative_control(problem: Problem, choices: np.ndarray, name: str) -> Asked:
    """The mean change in its next value, when the regime makes one choice in place of care.

    A terminal event keeps the last value, so that a lasting trait of survivors is no gain.
    """
    visits, decisions, count = problem.visits, problem.decisions, len(problem.visits)
    values = table.numbers(visits, name)
    outcome = np.where(problem.endings.terminal, values, np.roll(values, -1))
    if (used := (decisions.weight[:count] > 0) & ~np.isnan(outcome)).sum() < 2:
        return untested("negative_control", f"{name!r} has no values that follow a decision.")
    states = decisions.states
    terms = with_constant(np.hstack([states.hidden, states.features, states.previous])[:count])
    excess = np.asarray(problem.equations.ratio(choices))[:count] - 1
    counts = table.row_weights(visits)
    by_visit = counts * excess * unexplained(outcome, terms, used)
    by_patient = np.bincount(decisions.patient[:count], by_visit)
    if not by_patient @ by_patient > 1e-18 * np.square(outcome[used]).sum():
        return settled(
            "negative_control", f"{name!r} follows from the record, and can show nothing."
        )
    by_patient, units = by_patient / counts[used].sum(), decisions.units
    influence = by_patient - by_patient.mean() if units is None else units.errors(by_patient)
    gain = Linearised(float(by_patient.sum()), influence, clustered=True)
    estimate, errors = gain.interval(problem.settings.level), gain.value / gain.variance**0.5
    shown = f"One choice by the regime seems to change the next {name!r} by {estimate}"
    check = Check(
        "negative_control",
        "failed",
        f"{shown}, though no treatment can. So something unrecorded drives both.",
        "Add what drives it as a covariate, or fit with --care-sees-state.",
        errors,
        p_value=float(2 * scipy.special.stdtr(gain.degrees_of_freedom, -abs(errors))),
        estimate=estimate,
    )
    if problem.confounded:
        finding = f"{shown}, by weights that take no account of what care sees."
        return Asked(replace(check, status="untested", finding=finding, remedy="", p_value=None))
    return Asked(check, f"{shown}, which chance could explain.")
