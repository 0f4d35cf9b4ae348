"""The gain, were care to see the hidden state with a given strength: a cause that lasts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lsm.core.arrays import one_hot
from lsm.errors import InputError
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.analysis.simulation import COHORTS, Simulation
from lsm.procedures.latent.care import climb_with_care

LASTING_ODDS = 1 / 20, 1 / 5, 1 / 2, 1.0, 2.0, 5.0, 20.0


class Trace(NamedTuple):
    """Each array has an entry for each strength."""

    favoured: Any  # The treatment whose odds are so many times higher in the worst state.
    change: np.ndarray  # In the gain.
    log_likelihood: np.ndarray  # With the treatments in it.
    converged: bool


def trace(record: AnalysisRecord, odds: Sequence[float]) -> Trace:
    """Refit with the state terms held, and value the same regime in each such model.

    Every one of them explains the recorded visits, so current care keeps its value.
    """
    problem, fit = record._problem.for_regime(record.regime), record.fit
    if fit is None or not fit._hides_state:
        raise InputError("A lasting cause needs a latent model with two or more hidden states.")
    if fit.information.deferred:
        raise InputError("This latent model is too large to be refitted for each lasting cause.")
    simulation, (pattern, favoured) = Simulation(problem), _pattern(problem)
    cohorts = [simulation.cohort(record.regime, index) for index in range(COHORTS)]

    def value(model: Any) -> float:
        return float(np.mean([simulation.value_under(model.without_care(), c) for c in cohorts]))

    panel = replace(fit.structure, care_sees_state=True).blocked_panel(fit.visits)
    given = fit.model, panel, fit.information.shrinkage
    models, tops, reached = zip(
        *(climb_with_care(*given, np.log(x) * pattern) for x in odds), strict=True
    )
    changes = np.array(list(map(value, models))) - value(fit.model)
    return Trace(problem.visits.schema.treatments[favoured], changes, np.array(tops), all(reached))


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
