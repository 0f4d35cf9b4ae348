"""Check a plan against a fit with one more state. Residuals can look right with too few."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np

from lsm import limits
from lsm.core.arrays import AnyArray
from lsm.core.regime.basis import has_many_states
from lsm.core.regime.state import State, at_visits
from lsm.core.regime.utility import UtilityFunction
from lsm.data.expressions import parse
from lsm.errors import InputError
from lsm.findings import Finding
from lsm.procedures.analysis.estimators import DoublyRobust
from lsm.procedures.analysis.learners import Planner
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.inference.crossfit import Folds
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.latent.fitting import fit_structure
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.regimes.rules import Regime

_STARTS = 3
_BRIEF = 40  # Evaluations. A state that is needed shows at once, and one that is not climbs long.
_WIDENED = " The intervals are widened to allow for that."


class _WithFewerStates(eqx.Module):
    """A user's utility, which reads the beliefs of the smaller model."""

    utility: UtilityFunction
    shares: AnyArray  # Of each state of the larger model, in each of the smaller's.

    def __call__(self, state: State, treatment: Any, following: State) -> Any:
        now, later = (
            e.replace(belief=e.belief @ self.shares, joint=None) for e in (state, following)
        )
        return self.utility(now, treatment, later)


def check_more_states(
    problem: Problem, regime: Regime, folds: Folds, value: Linearised
) -> tuple[list[Finding], float]:
    """Any warning, and a bound on the bias of the plan's value. BIC must prefer the larger fit."""
    fit = problem.fit
    if problem.settings.method != "planning" or fit is None or unchecked_notes(problem):
        return [], 0.0
    if (larger := _larger(fit)) is None:
        return [], 0.0
    start = (
        f"A model with {larger.states} states fits better, by {fit.bic - larger.bic:,.0f} in BIC"
    )
    cure = "Raise --states until the answer settles, or use --method vlearning."
    reach = _reach_of_the_data(problem, folds, value)
    try:
        their_value, regret = _second_opinion(problem, larger, regime)
    except InputError:
        message = (
            f"{start}, and the plan could not be checked in it.{_WIDENED * (reach > 0)} {cure}"
        )
        return [Finding("more-states-unchecked", message, states=larger.states)], reach
    differs = max(abs(their_value - value.value), regret)
    bias_bound = max(differs, reach)
    if differs <= value.variance**0.5:  # A bias of that size cuts a coverage of 95% to 83%.
        message = (
            f"{start}. It agrees with the plan, but may have too few as well.{_WIDENED} {cure}"
        )
        found = Finding("more-states-fit", message, states=larger.states, bias_bound=bias_bound)
        return [found] * (reach > differs), bias_bound
    return [
        Finding(
            "more-states-disagree",
            f"{start}, and disagrees with it. Its own plan is worth {their_value:.4g}, against "
            f"this one's {value.value:.4g}, and it finds that this plan loses about "
            f"{regret:.2g}.{_WIDENED * problem.settings.model_based} {cure}",
            states=larger.states,
            bias_bound=bias_bound,
        )
    ], bias_bound


def unchecked_notes(problem: Problem) -> list[str]:
    """With many states, one more would take as long again to fit, and change little."""
    note = (
        "With so many states, the plan was not checked against a model with one more. Compare "
        "numbers of states with lsm compare-states."
    )
    planned = problem.settings.method == "planning" and not problem.visits.schema.state_measure
    return [note] * (planned and has_many_states(problem.decisions.states))


def _reach_of_the_data(problem: Problem, folds: Folds, value: Linearised) -> float:
    """What the model's intervals need on each side to hold the doubly robust ones.

    The larger model may have too few states as well, so its opinion is no bound.
    """
    if not problem.settings.model_based or problem.confounded:
        return 0.0
    robust, level = DoublyRobust(problem), problem.settings.level
    try:
        theirs = robust.cross_fitted(folds, care := robust.care()).value
    except InputError:
        return 0.0
    pairs = (value, theirs), (value - care, theirs - care)
    ends = [[each.interval(level) for each in pair] for pair in pairs]
    return max(max(a.lower - b.lower, b.upper - a.upper, 0.0) for a, b in ends)


def _larger(fit: FittedModel) -> FittedModel | None:
    if fit.visits.schema.state_measure is not None or fit.states >= limits.STATES:
        return None
    settings = fit.settings | {"restarts": min(fit.settings["restarts"], _STARTS)}
    structure = fit.structure.with_one_more_state(fit.visits.schema)
    brief = settings | {"max_iterations": min(settings["max_iterations"], _BRIEF)}
    try:
        larger = fit_structure(fit.visits, structure, brief, False)
        rise = 2 * (larger.log_likelihood - fit.log_likelihood)
        if not larger.converged and larger.bic - fit.bic < rise:  # It has paid half of BIC's price.
            larger = fit_structure(fit.visits, structure, settings, False)
    except InputError:  # The data are too few for it.
        return None
    return replace(larger, settings=settings) if larger.bic < fit.bic else None


def _second_opinion(problem: Problem, larger: FittedModel, regime: Regime) -> tuple[float, float]:
    """The value of the larger model's plan, and what that model thinks the choices here lose."""
    settings, count, counted = problem.settings, len(problem.visits), problem.counted
    sources = [
        e
        for e in (settings.utility, settings.reference, *settings.feasible.values())
        if isinstance(e, str)
    ]
    if any(leaf.kind == "belief" for source in sources for leaf in parse(source).leaves()):
        raise InputError("The states' numbers mean something else in the larger model.")
    if not isinstance(settings.utility, str):
        theirs = larger.joint_beliefs(problem.visits).sum(axis=1)
        overlap = theirs.T @ problem.decisions.states.belief[:count] + 1e-12
        shares = overlap / overlap.sum(axis=1, keepdims=True)
        settings = replace(settings, utility=_WithFewerStates(settings.utility, shares))
    rival = Problem.build(
        problem.recorded, larger, replace(settings, basis="linear"), problem.encoder, None
    )
    planner = Planner(rival)
    plan = settings.policy_kind.scorer(planner.regime)
    advantages = at_visits(plan.advantages, rival.decisions.states)
    changes = rival.probabilities(planner.regime) - problem.probabilities(regime)
    regret = (changes * advantages).sum(axis=1)[:count][counted].mean()
    regret *= rival.equations.transitions.horizon
    return planner.best_value()[0].estimate, float(np.maximum(regret, 0))
