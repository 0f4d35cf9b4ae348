"""The gain, were care to see the hidden state with a given strength: a cause that lasts."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lsm.core.arrays import one_hot
from lsm.errors import InputError
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.simulation import COHORTS, Simulation
from lsm.procedures.latent.care import climb_with_care

ODDS = 1 / 20, 1 / 5, 1 / 2, 1.0, 2.0, 5.0, 20.0


class Held(NamedTuple):
    odds: float  # Of the `favoured` treatment, in the worst state over the best.
    favoured: Any
    change: float  # In the gain.
    log_likelihood: float  # With the treatments in it.
    converged: bool


def held_terms(record: AnalysisRecord, odds: Sequence[float]) -> Iterator[Held]:
    """Refit with the state terms held, and value the same regime in each such model.

    Every one of them explains the recorded visits, so current care keeps its value.
    """
    problem, fit = record._problem.for_regime(record.regime), record.fit
    if (
        fit is None
        or fit.states < 2
        or any(m.family == "state" for m in fit.visits.schema.measures)
    ):
        raise InputError("It needs a latent model with two or more hidden states.")
    if fit.information.deferred:
        raise InputError("The latent model is too large to be refitted so often.")
    simulation, (pattern, favoured) = Simulation(problem), _pattern(problem)
    cohorts = [simulation.cohort(record.regime, index) for index in range(COHORTS)]

    def value(model: Any) -> float:
        return float(np.mean([simulation.value_under(model.without_care(), c) for c in cohorts]))

    panel, usual = replace(fit.structure, care_sees_state=True).panel(fit.visits), value(fit.model)
    label, shrinkage = problem.visits.schema.treatments[favoured], fit.information.shrinkage
    for each in odds:
        model, top, converged = climb_with_care(fit.model, panel, shrinkage, np.log(each) * pattern)
        yield Held(each, label, value(model) - usual, top, converged)


def _pattern(problem: Problem) -> tuple[np.ndarray, int]:
    """States x treatments, with a range of one each way: the worse the state, the more of those
    treatments that the record shows care to give in it. With the treatment that is most so.
    """
    decisions = problem.decisions
    used = decisions.weight > 0
    belief, given = (
        decisions.states.belief[used],
        one_hot(decisions.treatment[used], decisions.rare.shape[1]),
    )
    transitions, solution = problem.equations.transitions, problem.care_values
    if transitions.model is None:
        worth = (np.asarray(transitions.current) @ np.asarray(solution.coefficients)[1:])[used]
    else:
        worth = problem.utilities
    severity = -np.linalg.lstsq(belief, worth)[0]
    seen = belief @ severity
    leaning = (seen - seen.mean()) @ given / given.sum(axis=0).clip(1)
    return np.outer(severity / np.ptp(severity), leaning / np.ptp(leaning)), int(leaning.argmax())
