"""Whether the data can support a regime."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lsm.compiling import compiled
from lsm.core import tuning
from lsm.core.bellman.decisions import Decisions, Equations
from lsm.core.bellman.objective import least_effective_size
from lsm.core.regime.values import ValueFeatures
from lsm.findings import Finding
from lsm.precision import to_host


@dataclass(frozen=True)
class Overlap:
    """How well current care covers a regime.

    A transition's weight is the regime's probability of the treatment given, over its propensity.
    """

    transitions: int
    effective_sample_size: float  # Of the weights.
    effective_patients: float
    value_sample_size: float  # Of each utility's share in the value.
    mean_weight: float  # One, under overlap and correct propensities.
    largest_weights: tuple[float, ...]
    rare_share: float  # How often the regime wants a treatment of propensity below 0.01.
    condition_number: float  # Of the Bellman system, in an orthonormal basis.

    def problems(self) -> Iterator[str]:
        effective, total = self.effective_sample_size, self.transitions
        if effective < max(0.1 * total, 50):
            yield f"few visits agree with it: {total:,} transitions are worth only {effective:,.0f}"
        if self.largest_weights[0] > max(0.02 * total, 10):
            yield f"one transition has a weight of {self.largest_weights[0]:,.0f}"
        if self.effective_patients < 10:
            yield f"the weight rests on about {self.effective_patients:.0f} patients"
        if not 0.88 < self.mean_weight < 1.2:
            yield f"the weights average {self.mean_weight:.2f} where they should average 1"
        if self.rare_share > tuning.MOST_RARE_SHARE:
            yield f"{self.rare_share:.0%} of its choices are almost never made for such patients"
        if self.value_sample_size < 0.9 * least_effective_size(total):
            yield f"the value rests in effect on {self.value_sample_size:,.0f} transitions"

    @property
    def poor(self) -> bool:
        return any(self.problems())

    def warnings(self, regime: str, remedy: str = "Stay closer to current care") -> list[Finding]:
        if not self.poor:
            return []
        message = (
            f"Poor overlap: the data cannot support {regime} well, because "
            f"{'; '.join(self.problems())}. Its value and interval may be far off. {remedy}, merge "
            "rare treatments, rule out unusual choices with --feasible, or try --method planning."
        )
        size = self.effective_sample_size
        return [Finding("poor-overlap", message, of=regime, effective_sample_size=size)]

    def extrapolation(self, regime: str) -> list[Finding]:
        """What is left of the worry for a value that uses the model in place of weights."""
        if self.rare_share <= tuning.MOST_RARE_SHARE:
            return []
        message = (
            f"{self.rare_share:.0%} of the choices of {regime} are almost never made for such "
            "patients. Its value there rests on the model's form. Rule them out with --feasible."
        )
        return [Finding("rare-choices", message, of=regime, share=self.rare_share)]


@compiled
def measure_overlap(equations: Equations, probabilities: Any) -> Any:
    solution = equations.solve(probabilities)
    return (
        solution.system,
        solution.effective_size,
        equations.ratio(probabilities),
        equations.rare_share(probabilities),
    )


def overlap(decisions: Decisions, equations: Equations, probabilities: np.ndarray) -> Overlap:
    system, value_size, ratio, rare_share = to_host(measure_overlap(equations, probabilities))
    if isinstance(decisions.value_model, ValueFeatures):
        kept = np.append(True, decisions.value_model.kept)
        system = system[np.ix_(kept, kept)]
    used = np.asarray(decisions.weight) > 0
    weights = ratio[used]
    by_patient = np.bincount(np.asarray(decisions.patient)[used], weights)
    return Overlap(
        transitions=int(used.sum()),
        effective_sample_size=float(weights.sum() ** 2 / (weights @ weights)),
        effective_patients=float(weights.sum() ** 2 / (by_patient @ by_patient)),
        value_sample_size=float(value_size),
        mean_weight=float(weights.mean()),
        largest_weights=tuple(np.sort(weights)[::-1][:5].tolist()),
        rare_share=float(rare_share),
        condition_number=float(min(np.linalg.cond(system), 1e300)),
    )
