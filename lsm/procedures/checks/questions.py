"""The checks that need no regime. Each asks whether something foretells what the model cannot."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy

from lsm.core.arrays import one_hot, take
from lsm.core.regime.propensity import Propensity
from lsm.data import visits as table
from lsm.errors import listing
from lsm.findings import Finding
from lsm.procedures.analysis.dropout import leaving
from lsm.procedures.checks.past import Past, legendre, products, unexplained
from lsm.procedures.checks.scores import Scorer, Scores
from lsm.procedures.inference.check import FALSE_ALARMS, Check
from lsm.schema.variables import Variable

_AXES = 3  # With more contrasts of the states, those that the measures show best stand for all.
_CONTRAST = 2.0  # In the chance of leaving. A large cohort would show any trifle to be significant.
_SHAPES = 2, 3, 4  # The degrees that stand for the spread, the skew and the tails.
_FREE = "bernoulli", "categorical", "ordinal", "state", "misclassified"  # They fit any shares.


class Asked(NamedTuple):
    """A check, until its p-value is set against the others'."""

    check: Check  # As if it failed.
    passed: str = ""  # Its finding otherwise.
    scores: Scores | None = None
    size: np.ndarray | None = None  # Of the scores' parameters, if not their one-step estimate.
    # What a state would add to mend it. With none, it is about who is treated or who stays.
    omitted: np.ndarray | None = None
    trifling: bool = False  # Then it passes, whatever its p-value.


def settled(name: str, finding: str) -> Asked:
    return Asked(Check(name, "passed", finding))


def untested(name: str, finding: str, remedy: str = "") -> Asked:
    return Asked(Check(name, "untested", finding, remedy))


def _tested(check: Check, passed: str, scores: Scores, omitted: np.ndarray | None) -> Asked:
    statistic, df, p_value = scores.test()
    if not df:
        sampled = "There are too few sites for this test, or the fit leaves nothing to test."
        plain = "The data and the fit leave nothing to test."
        return untested(check.name, plain if scores.weight is None else sampled)
    check = replace(check, statistic=statistic, df=df, p_value=p_value)
    return Asked(check, passed, scores, omitted=omitted)


def _worst(past: Past, scores: Scores) -> str:
    """Of scores that run through the measures in turn, the measure that is most at fault."""
    errors, measures = np.linalg.norm(scores.terms, axis=0) + 1e-300, past.visits.schema.measures
    found = (scores.total / errors).reshape(len(measures), -1)
    return measures[int(np.square(found).sum(axis=1).argmax())].name


def care_sees_state(past: Past, scorer: Scorer) -> Asked:
    """A choice's surprise, times the state's in hindsight. It holds under any wrong logit."""
    name, fit, given = "care_sees_state", past.fit, past.given
    elsewhere = "Use analysis.sensitivity() for causes that nothing recorded shows."
    if not past.in_force[:, 1:].any():
        return untested(name, "There is no choice of treatment.")
    if _randomised_once(past):
        return settled(
            name,
            "Treatment never changes, and owes nothing to the first visit's record, as in a trial "
            "that randomised once. If it was randomised, that settles it.",
        )
    if fit is None or not fit._hides_state:
        return untested(name, "The model has no hidden state for care to see.", elsewhere)
    if fit.structure.care_sees_state:
        return settled(name, "The model allows for it, with --care-sees-state.")
    belief, groups = past.states.belief, past.in_force.shape[1]
    states = past.states.replace(
        previous=past.in_force, feasible=np.ones((len(given), groups), bool)
    )
    chances = np.exp(Propensity.fit(states, given, weight=past.weight).log_probabilities(states))
    choices = (one_hot(given, groups) - chances)[:, 1:] * (given >= 0)[:, None]
    profiles = belief.T @ past.latest / (belief.sum(axis=0)[:, None] + 1)
    axes = np.linalg.svd(profiles - profiles.mean(axis=0))[0][:, : min(_AXES, fit.states - 1)]
    axes = np.eye(fit.states)[:, 1:] if fit.states <= _AXES + 1 else axes
    evidence = (
        np.tile(choice[:, None] * (axis[None] - (belief @ axis)[:, None]), fit.classes)
        for choice in choices.T
        for axis in axes.T
    )
    failure = Check(
        name,
        "failed",
        "The treatment given tells of the hidden state, beyond the record. If clinicians saw more "
        "than was recorded, the treatments' effects are confounded.",
        "Fit with --care-sees-state.",
    )
    scores = scorer(np.transpose([scorer.of_evidence(each) for each in evidence]))
    return _tested(failure, "No clear sign that care saw more than the record.", scores, None)


def _randomised_once(past: Past) -> bool:
    given, previous = table.treatment_codes(past.visits), table.previous_treatments(past.visits)
    if ((given != previous) & (given >= 0) & (previous >= 0) & past.followed).any():
        return False
    first = table.first_visits(past.visits) & (past.given >= 0)
    groups, states = past.in_force.shape[1], take(past.states, first)
    arms, features = one_hot(past.given[first], groups)[:, 1:], states.features
    terms = products(arms - arms.mean(axis=0), features - features.mean(axis=0))
    return Scores.unfitted(past, terms, first).test()[2] > FALSE_ALARMS


def treatment_shift(past: Past, scorer: Scorer) -> Asked:
    """A shift comes in full by the next visit, and goes as soon after a switch."""
    name, fit = "treatment_shift", past.fit
    if not past.in_force[:, 1:].any():
        return untested(name, "There is no choice of treatment.")
    if fit is None or fit.model.hidden_size < 2:
        return untested(name, "With no latent states, a shift is like any other effect.")
    if all(each.family == "state" for each in fit.visits.schema.measures):
        return untested(name, "The state is seen exactly, and there is no other measure.")
    if fit.structure.treatment_shift:
        return settled(name, "The model allows for it, with --treatment-shift.")
    now, before = (
        (each - each.sum(axis=1, keepdims=True) * past.in_force[past.followed].mean(axis=0))[:, 1:]
        for each in (past.in_force, past.earlier(past.in_force))
    )
    scores = scorer(products(past.surprises, np.hstack([now, before])))
    failure = Check(
        name,
        "failed",
        f"The treatment moves {_worst(past, scores)!r} in a way that no change of state "
        "explains, so relief may be read as recovery.",
        "Fit with --treatment-shift.",
    )
    passed = "No clear sign that a treatment moves a measure directly."
    return _tested(failure, passed, scores, past.in_force)


def memory(past: Past, scorer: Scorer, regime_reads: np.ndarray | None) -> Asked:
    """With `regime_reads`, beyond the regime's state, which has those terms too. Or the model's."""
    if (past.followed & np.roll(past.followed, 1)).sum() < 20:
        return untested("memory", "Too few patients have three visits.")
    known = [past.earlier(past.latest), past.usual]
    known += [past.latest] * (regime_reads is None and past.fit is not None)
    if regime_reads is not None:
        terms = np.hstack([past.state_terms, past.earlier(regime_reads)])
        treated = past.earlier(past.in_force)[:, 1:]
    columns = []
    for place, surprise in enumerate(past.surprises.T):
        earlier = past.earlier(np.transpose([each[:, place] for each in known]))
        if regime_reads is not None:
            earlier = np.hstack([earlier, treated])
            left = unexplained(earlier, terms, past.seen[:, place])
            earlier = left * (np.square(left).sum(axis=0) > 1e-9 * np.square(earlier).sum(axis=0))
        columns.append(surprise[:, None] * earlier)
    scores = scorer(np.hstack(columns))
    if past.fit is None or past.fit.model.hidden_size < 2:
        remedy = "Fit a latent model with two or more states, or add earlier values as covariates."
    else:
        lags = " --lags 1," * (not past.fit.structure.lags)
        remedy = f"Try more states,{lags} or --classes 2, and see whether the answer holds."
    whose = "the model's state" if regime_reads is None else "the state that the regime uses"
    finding = f"Earlier visits foretell {_worst(past, scores)!r} beyond {whose}."
    passed = f"No clear sign that earlier visits add to {whose}."
    omitted = np.hstack([*known[:2], past.in_force])
    return _tested(Check("memory", "failed", finding, remedy), passed, scores, omitted)


def families(past: Past, scorer: Scorer) -> Asked:
    """Neyman's smooth test, on where each value fell in its forecast."""
    if past.fit is None:
        return untested("families", "With no latent model, no family is assumed.")
    measures = past.visits.schema.measures
    shaped = np.array([each.family not in _FREE for each in measures])
    if not shaped.any():
        return settled("families", "Each measure's family can fit any shares of its levels.")
    shapes = np.nan_to_num(np.dstack([legendre(past.shares, degree) for degree in _SHAPES]))
    scores = scorer((shapes * shaped[None, :, None]).reshape(len(shapes), -1))
    failure = Check("families", "failed", "")
    if scores.test()[2] < FALSE_ALARMS:
        found = past.shapes_within_states(_SHAPES)
        measure = max(compress(measures, shaped), key=lambda m: np.square(found[m.name]).sum())
        values = table.values(past.visits, measure)
        flaw, better = _better_family(measure, values[~np.isnan(values)], *found[measure.name])
        advice = f"{listing([f'{measure.name}:{each}' for each in better])}, or " * bool(better)
        finding = f"{measure.name!r} is {flaw} than its family, {measure.family}, allows."
        failure = replace(failure, finding=finding, remedy=f"Try {advice}more states.")
    passed = "No clear sign of a spread, a skew or tails that a family does not allow."
    return _tested(failure, passed, scores, np.hstack([past.latest**2, past.latest**3]))


def _better_family(
    measure: Variable, values: np.ndarray, spread: float, skew: float, tails: float
) -> tuple[str, list[str]]:
    """From the z-score of each shape."""
    family, positive = measure.family, bool(values.min() > 0)
    counts = bool(values.min() >= 0 and (values % 1 == 0).all())
    if family in ("poisson", "binomial") and max(spread, tails) > abs(min(spread, tails)):
        return "more spread out", ["negbinomial" if family == "poisson" else "ordinal"]
    if family in ("poisson", "binomial", "negbinomial"):
        return "shaped otherwise", ["ordinal"]
    if abs(skew) > abs(tails) or (skew > abs(tails) / 2 and positive and family == "gaussian"):
        skewed = ["lognormal", "gamma"] if positive and skew > 0 else ["gamma"] * positive
        skewed = skewed or ["negbinomial"] * counts
        better = skewed if skew > 0 or family == "lognormal" else ["bounded(LOW,HIGH)"]
        return "more skewed", [each for each in better if not each.startswith(family)]
    if tails > 0:
        return "heavier in the tails", ["student"] * (family == "gaussian")
    return "lighter in the tails", ["bounded(LOW,HIGH)"] * (family != "bounded")


def visit_times(past: Past, scorer: Scorer) -> Asked:
    """Visits that were booked from the record do no harm. Those that the state prompts do."""
    name, gaps = "visit_times", table.gaps(past.visits)
    if np.ptp(gaps[past.followed] if past.followed.any() else [0]) <= 1e-9 * gaps.max():
        return settled(name, "Every gap is the same.")
    if past.fit is None or past.fit.model.hidden_size < 2:
        return untested(name, "It takes latent states to tell a gap's cause from its effect.")
    ranks = np.zeros(len(gaps))
    ranks[past.followed] = (scipy.stats.rankdata(gaps[past.followed]) - 0.5) / past.followed.sum()
    timing = np.transpose([legendre(ranks, 1), legendre(ranks, 2)]) * past.followed[:, None]
    scores = scorer(products(past.surprises, timing))
    marked = past.visits.schema.prompted is not None
    failure = Check(
        name,
        "failed",
        f"The time since the last visit foretells {_worst(past, scores)!r} beyond the "
        "model, as it does if patients come in when they are ill.",
        "Check that every unscheduled visit is marked."
        if marked
        else "Mark the unscheduled visits, with --prompted. If there are none, try more states.",
    )
    return _tested(failure, "No clear sign that the gaps tell of the state.", scores, timing)


def dropout(past: Past, scorer: Scorer) -> Asked:
    """Its size is that of leaving which follows the hidden state as it follows the belief."""
    ordinary, patients = table.ordinary_visits(past.visits), len(past.visits.patients)
    if (found := leaving(past.visits, take(past.states, ordinary))) is None:
        return settled("dropout", "Fewer than 10 patients, or than a tenth of them, leave early.")
    count, least, most = found.left.sum(), found.least, found.most
    finding = (
        f"{count:,} of {patients:,} patients leave early, and leaving depends on their health or "
        f"treatment: its chance after a visit runs from {least:.1%} to {most:.1%}. They are taken "
        "to go on like the others, so a treatment under which patients die or give up can look "
        "best."
    )
    remedy = "If leaving is an outcome, declare it with --terminal."
    figures = {"patients": count, "least": least, "most": most}
    statistic, df = found.statistic, found.freedom
    p_value = float(scipy.special.chdtrc(df, max(statistic, 0)))
    if past.units is not None:  # A likelihood ratio needs independent patients.
        rows = np.flatnonzero(ordinary)[found.at_risk]
        both = np.column_stack([found.left, found.inputs])[found.at_risk]
        both = both - np.average(both, 0, past.weight[rows])
        statistic, df, p_value = Scores.unfitted(past, both[:, :1] * both[:, 1:], rows).test()
        if not df:
            return untested("dropout", "There are too few sites for this test.")
    check = Check("dropout", "failed", finding, remedy, statistic, df, p_value)
    check = replace(check, warning=Finding("informative-dropout", f"{finding} {remedy}", **figures))
    passed = f"{count:,} patients leave early, with little regard to their health or treatment."
    asked = Asked(check, passed, trifling=most < _CONTRAST * least)
    if asked.trifling or p_value > FALSE_ALARMS or past.fit is None or past.fit.states < 2:
        return asked
    belief, at_risk = past.states.hidden, np.zeros(len(ordinary), bool)
    at_risk[ordinary] = found.at_risk
    by_state = np.linalg.lstsq(belief[at_risk], 1.0 * found.left[found.at_risk])[0].clip(0, 0.5)
    staying = (1 - by_state[None]) / (1 - belief @ by_state)[:, None] - 1
    scores = scorer(scorer.of_evidence(staying * at_risk[:, None])[:, None])
    return asked._replace(scores=scores, size=np.ones(1))
