"""How far the gain would move, roughly, if a failed check were mended."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from lsm.compiling import compiled, unoptimised
from lsm.core.arrays import AnyArray
from lsm.core.bellman.decisions import Decisions, Equations
from lsm.core.panel.sizes import pad
from lsm.core.regime.propensity import Propensity
from lsm.core.regime.state import State
from lsm.core.regime.values import ValueFeatures
from lsm.data.visits import ordinary_visits
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.checks.questions import Asked
from lsm.procedures.checks.scores import Scorer

_MORE = "(omitted)"
_MOST_TERMS = 32
_WILD = 3.0  # In log density. One transition must not decide the change.


class _Enriched(ValueFeatures):
    def __call__(self, state: State) -> AnyArray:
        return jnp.append(super().__call__(state), state[_MORE])


@unoptimised
def _gain(decisions: Decisions, choices: AnyArray, terms: AnyArray, propensity: AnyArray) -> Any:
    """With these further terms in the value model, and these propensities."""
    states = decisions.states.replace(columns=decisions.states.columns | {_MORE: terms})
    model = _Enriched(**vars(decisions.value_model))
    equations = replace(
        decisions, states=states, value_model=model, propensity=propensity
    ).equations()
    return equations.solve(choices).value - equations.solve(None).value


@dataclass(frozen=True, eq=False)
class Changes:
    problem: Problem
    choices: np.ndarray  # Of the regimes that never saw each patient.
    scorer: Scorer
    rows: np.ndarray  # Those of `problem.recorded` that the scorer has.

    def __call__(self, asked: Asked) -> float | None:
        if asked.omitted is not None and not self.problem.settings.model_based:
            return self._with_terms(asked.omitted, asked.scores is None)
        if (scores := asked.scores) is None:
            return None
        size = scores.step if asked.size is None else asked.size
        of_care = asked.check.name == "care_sees_state"
        moved = self.scorer.after_care() if of_care else self.scorer.after_step(scores, size)
        if moved is None:
            return None
        # Who is treated, or who stays, is no part of a regime's world. A flaw of the model is.
        moved = moved if asked.omitted is None else moved + scores.by_row @ size
        # The data show care's value, whatever care saw.
        change = self._tilted(self.choices, moved) - (0 if of_care else self._tilted(None, moved))
        return change * len(self.problem.recorded) / len(self.rows)

    def _tilted(self, choices: np.ndarray | None, moved: np.ndarray) -> float:
        """The change in a value, if each row's log density given the past moves by so much."""
        equations, ordinary = self.problem.equations, ordinary_visits(self.problem.recorded)
        logs = np.zeros(len(ordinary))
        logs[self.rows] = moved.clip(-_WILD, _WILD)
        ratio = pad(np.exp(np.roll(logs, -1))[ordinary], len(self.choices), 1)
        if choices is None:
            choices = np.asarray(equations.propensity)[:, None] * np.ones(self.choices.shape)
        solved = (
            compiled(Equations.solve)(equations, choices * each) for each in (ratio[:, None], 1)
        )
        return float(np.subtract(*(each.value for each in solved)))

    def _with_terms(self, omitted: np.ndarray, reweighted: bool) -> float | None:
        """The weighted gain changes as the value model, and perhaps the propensities, see more."""
        problem, decisions = self.problem, self.problem.decisions
        plain = isinstance(decisions.value_model, ValueFeatures) and decisions.reference is None
        if not plain or len(self.rows) < len(problem.recorded) or omitted.shape[1] > _MOST_TERMS:
            return None
        terms = omitted[ordinary_visits(problem.recorded)]
        terms = (terms - terms.mean(axis=0)) / np.where(np.ptp(terms, axis=0), terms.std(axis=0), 1)
        terms = pad(terms, len(decisions.weight))
        before = after = np.asarray(problem.equations.propensity)
        if reweighted:
            richer = decisions.states.replace(
                features=np.hstack([decisions.states.features, terms])
            )
            possible = problem.care.possible if problem.care.restricted else None
            care = Propensity.fit(
                richer,
                problem.care.treatment,
                possible,
                problem.care.first_apart,
                problem.care.weight,
            )
            after = np.where(decisions.weight > 0, care.received(richer), 1)
        terms = pad(terms.T, _MOST_TERMS).T  # One size shares its compiled code.
        with_them = _gain(decisions, self.choices, terms, after)
        return float(with_them - _gain(decisions, self.choices, 0 * terms, before))
