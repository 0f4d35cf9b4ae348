"""How strongly each recorded variable moves the odds of treatment, as a scale for other causes."""

from collections.abc import Iterator

import numpy as np
import scipy

from lsm.core.arrays import take
from lsm.core.regime.propensity import log_softmax_within, taken
from lsm.core.regime.state import State, regressors
from lsm.procedures.analysis.problem import Problem

BELIEF, HEALTH, PREVIOUS = "(belief)", "(belief and measures)", "(previous treatment)"
QUANTILE = 0.95  # The greatest would rest on one odd visit.
_MOST_VISITS = 20_000


def recorded_strengths(problem: Problem) -> dict[str, float]:
    """A high quantile of the odds ratio between the propensities with a variable and without it.

    In place of a refit, the variable gives way to its linear prediction from the other inputs.
    """
    care, rows = problem.care, np.flatnonzero(problem.decisions.weight)
    if len(rows) > _MOST_VISITS:
        rows = np.random.default_rng(problem.settings.seed).choice(rows, _MOST_VISITS, False)
    model, states = care.care(problem.decisions.states), take(problem.decisions.states, rows)
    parts = [states.hidden, states.features, states.previous]
    # Without the previous treatment, care would still know a first visit from a later one.
    later = states.previous.sum(axis=1, keepdims=True)
    inputs = np.hstack([*parts, later, states.feasible & care.restricted])
    centred = inputs - inputs.mean(axis=0)
    products, ends = centred.T @ centred, np.cumsum([part.shape[1] for part in parts])

    def log_odds(of: np.ndarray) -> np.ndarray:
        hidden, features, previous, _ = np.split(of, ends, axis=1)
        scores = model.scores(
            states.believing(hidden).replace(features=features, previous=previous)
        )
        logs = taken(log_softmax_within(scores, care.possible[rows]), care.treatment[rows])
        return scipy.special.logit(np.exp(logs).clip(1e-12, 1 - 1e-12))

    found, full = {}, log_odds(inputs)
    for name, own in _columns(problem, states):
        others, without = np.delete(np.arange(len(products)), own), inputs.copy()
        slopes = np.linalg.lstsq(products[np.ix_(others, others)], products[others][:, own], 1e-10)
        without[:, own] -= centred[:, own] - centred[:, others] @ slopes[0]
        found[name] = float(np.exp(np.quantile(np.abs(full - log_odds(without)), QUANTILE)))
    return found


def _columns(problem: Problem, states: State) -> Iterator[tuple[str, list[int]]]:
    """Each variable's, among the beliefs, the features and the previous treatments."""
    schema, start = problem.visits.schema, states.hidden.shape[1]
    beliefs = list(range(start))
    measures: list[int] = []
    for variable in schema.variables:
        own = list(range(start, start + regressors((variable,), np.zeros((1, 1))).shape[1]))
        start, measures = start + len(own), measures + own * (variable in schema.measures)
        yield variable.name, own
    if len(beliefs) > 1:
        # Each can stand in for the other, so alone both may look weak.
        yield from [(BELIEF, beliefs), (HEALTH, beliefs + measures)]
    yield PREVIOUS, list(range(start, start + states.previous.shape[1]))
