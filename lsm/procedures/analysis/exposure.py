"""How much the data show of each treatment in each state, for a value that trusts the rates."""

from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np

from lsm.core.arrays import one_hot
from lsm.data import visits as table
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.latent.record import FittedModel

_WILSON = NormalDist().inv_cdf(0.975) ** 2


class Exposure(NamedTuple):
    gaps: np.ndarray  # States x treatments: the effective number that were fitted.
    span: float  # The value of the best state, less that of the worst outcome.
    pooled: bool = False  # Whether the fit has shrunk the rates that few gaps speak for.

    @classmethod
    def of(cls, problem: Problem, fit: FittedModel) -> Self:
        return cls(_effective_gaps(fit), _span(problem), fit.structure.shrink)

    @property
    def pessimism(self) -> np.ndarray:
        """What a step may cost through an outcome that was never seen, at Wilson's upper limit.

        Pooling has already allowed for that. Among many states and treatments, to mark down again
        would rule out most of the treatments that are known to work.
        """
        return (not self.pooled) * self.span * _WILSON / (self.gaps + _WILSON)

    def gross_error(self, use: np.ndarray) -> float:
        """How far one such outcome would move a value that has this `use` of each cell."""
        return float(np.linalg.norm(self.span * use / (self.gaps + _WILSON)))


def _effective_gaps(fit: FittedModel) -> np.ndarray:
    """Treatments that share effects through a design also share their gaps."""
    visits, design = fit.visits, fit.structure.design
    before = np.roll(fit.joint_beliefs().reshape(len(visits), -1), 1, axis=0)
    counts = before.T @ one_hot(table.previous_treatments(visits), len(design)) + 1e-6
    information = np.einsum("ae,sa,af->sef", design, counts, design)
    return 1 / np.einsum("ae,sef,af->sa", design, np.linalg.inv(information), design)


def _span(problem: Problem) -> float:
    """From current care's values, averaged within each state."""
    transitions, hidden = problem.equations.transitions, problem.decisions.states.hidden
    coefficients = np.asarray(problem.care_values.coefficients)
    values = (
        coefficients[0] * transitions.horizon + np.asarray(transitions.current) @ coefficients[1:]
    )
    weights = hidden.T * np.asarray(transitions.weight) + 1e-12
    timing = problem.decisions.timing
    ends: Any = np.ravel(timing.payoff.event) if timing and problem.visits.schema.events else []
    return float(np.ptp([*(weights @ values / weights.sum(axis=1)), *ends]))
