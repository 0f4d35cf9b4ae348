"""One data set under one set of choices, ready to value any regime."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from lsm.analysis.settings import Settings
from lsm.compiling import compiled
from lsm.data.cells import label_key
from lsm.data.panel import pad
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.inference.intervals import Linearised
from lsm.inference.overlap import Overlap, overlap
from lsm.inference.printed import printed
from lsm.inference.sandwich import BeliefSource, sandwich
from lsm.latent.filtering import filter_beliefs
from lsm.latent.fitted import Fit
from lsm.regimes.basis import Basis, expand
from lsm.regimes.decisions import Decisions, Equations
from lsm.regimes.policies import AbstractPolicy, policy_probabilities, soft_probabilities
from lsm.regimes.preparation import prepare_decisions
from lsm.regimes.propensity import taken
from lsm.regimes.rules import Regime, feasible_sets, regime_probabilities
from lsm.regimes.state import Encoder, State

FEWEST_PATIENTS = 5


def make_states(
    visits: Visits, fit: Fit | None, encoder: Encoder, settings: Settings, warnings: list[str]
) -> State:
    """Without a fit there is one state, whose belief is always one."""
    belief = np.ones((len(visits), 1))
    if fit is not None:
        belief = np.asarray(filter_beliefs(fit.model, fit.structure.panel(visits)))
    return encoder.states(
        visits, belief, feasible_sets(settings.feasible, visits, belief, warnings)
    )


def probabilities_of(
    regime: Regime | AbstractPolicy, visits: Visits, states: State, settings: Settings
) -> np.ndarray:
    """Any regime's probabilities at every visit, padded like the states."""
    if isinstance(regime, AbstractPolicy):
        scores = np.asarray(expand(regime.scores, states))
        if scores.shape != states.feasible.shape or not np.isfinite(scores).all():
            raise InputError(
                "A policy must give one finite score to each treatment at every visit."
            )
        return np.asarray(policy_probabilities(regime, states, np.asarray(settings.stochastic)))
    found = regime_probabilities(regime, visits, states, settings.decision_columns(visits))
    return pad(found, len(states.belief))


@dataclass(frozen=True, eq=False)
class Problem:
    visits: Visits
    fit: Fit | None
    settings: Settings
    decisions: Decisions
    warnings: list[str]

    @classmethod
    def build(
        cls,
        visits: Visits,
        fit: Fit | None,
        settings: Settings,
        encoder: Encoder,
        basis: Basis,
        states: State,
        warnings: list[str],
    ) -> "Problem":
        reference: Any = settings.reference
        if isinstance(reference, Visits):
            reference = make_states(reference, fit, encoder, settings, warnings), len(reference)
        decisions = prepare_decisions(
            visits,
            states,
            utility=settings.utility,
            discount=settings.criterion.discount,
            basis=basis,
            own_basis=not isinstance(settings.basis, str),
            value_model=settings.value_model,
            propensity=settings.propensity,
            reference=reference,
            weighting=settings.weighting,
            sticky=settings.sticky,
            warnings=warnings,
        )
        return cls(visits, fit, settings, decisions, warnings)

    @cached_property
    def equations(self) -> Equations:
        return compiled(Decisions.equations)(self.decisions)

    @cached_property
    def source(self) -> BeliefSource | None:
        if self.fit is None or self.fit.states == 1:
            return None
        places = {label_key(label): row for row, label in enumerate(self.visits.patients)}
        rows = [
            places.setdefault(label_key(label), len(places)) for label in self.fit.visits.patients
        ]
        panel = jax.device_put(self.fit.structure.panel(self.visits))
        return BeliefSource(self.fit.model, panel, self.fit.information, np.array(rows))

    @property
    def utilities(self) -> np.ndarray:
        return np.asarray(self.equations.transitions.utility)[np.asarray(self.decisions.weight) > 0]

    def probabilities(self, regime: Regime | AbstractPolicy) -> np.ndarray:
        return probabilities_of(regime, self.visits, self.decisions.states, self.settings)

    def slope(self, regime: Regime | AbstractPolicy) -> np.ndarray:
        """How each recorded treatment's probability moves with the belief, for `printed`."""
        states = self.decisions.states
        smooth = isinstance(regime, AbstractPolicy) and self.settings.stochastic
        if smooth and self.settings.variance == "printed":
            return np.asarray(_slope(regime, states, self.decisions.treatment))  # type: ignore[arg-type]
        return np.zeros(states.belief.shape)

    def value(
        self, probabilities: np.ndarray | None, slope: np.ndarray | None = None
    ) -> Linearised:
        """The value of a regime, or of current care for None."""
        if self.settings.variance == "printed":
            found = printed(self.decisions, self.source, probabilities, slope)
        else:
            found = sandwich(self.decisions, self.source, probabilities)
        if not np.isfinite([found.value, *found.parts]).all():
            raise InputError(
                "The value cannot be estimated: no recorded treatment agrees with the regime, or "
                "its Bellman equations have no solution. Try a simpler basis or value model."
            )
        return found

    def overlap(self, probabilities: np.ndarray) -> Overlap:
        return overlap(self.decisions, self.equations, probabilities)

    def blind_spots(self, regime: Regime | AbstractPolicy, name: str) -> list[str]:
        """Warn if the regime reads the previous treatment and the value model does not."""
        states = self.decisions.states
        if self.decisions.sticky or self.settings.value_model is not None:
            return []
        shifted = states.replace(previous=np.roll(states.previous, 1, axis=1))
        changed = probabilities_of(regime, self.visits, shifted, self.settings)
        if np.array_equal(changed, self.probabilities(regime)):
            return []
        return [
            f"The value of {name} may be biased: it depends on the previous treatment, which the "
            "value model leaves out. Analyse with sticky=True."
        ]

    def range_warnings(self, name: str, value: float) -> list[str]:
        horizon = float(np.divide(1, (1 - self.settings.criterion.discount) or 1))
        least, most = horizon * self.utilities.min(), horizon * self.utilities.max()
        if least - 1e-9 * (most - least) <= value <= most + 1e-9 * (most - least):
            return []
        return [
            f"The estimate of {name}, {value:.6g}, is outside the range that the recorded "
            f"utilities allow ({least:.6g} to {most:.6g}). The value model is extrapolating."
        ]


@compiled
def _slope(policy: AbstractPolicy, states: State, treatment: Any) -> Any:
    def total(belief: Any) -> Any:
        return taken(soft_probabilities(policy, states.replace(belief=belief)), treatment).sum()

    return jax.grad(total)(states.belief)
