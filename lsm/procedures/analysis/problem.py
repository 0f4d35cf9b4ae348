"""One data set under one set of choices, ready to value any regime."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from lsm import limits
from lsm.compiling import compiled
from lsm.core.bellman.decisions import Decisions, Equations
from lsm.core.influence.printed import printed
from lsm.core.influence.sandwich import BeliefSource, sandwich
from lsm.core.model.latent import LatentModel
from lsm.core.regime.basis import Basis, expand, make_basis
from lsm.core.regime.policies import AbstractPolicy, soft_probabilities
from lsm.core.regime.propensity import taken
from lsm.core.regime.state import Encoder, State
from lsm.core.regime.utility import Utility
from lsm.core.regime.values import ValueFeatures
from lsm.core.regime.weights import gap_weights
from lsm.data.cells import patient_key
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.analysis.states import make_states, probabilities_of
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.inference.modelled import Simulation
from lsm.procedures.inference.overlap import Overlap, overlap
from lsm.procedures.latent.maximise import reweighted
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.planning.cohort import Chooser
from lsm.procedures.planning.regime import PlanningBasis
from lsm.procedures.planning.world import World
from lsm.procedures.regimes.preparation import prepare_decisions
from lsm.procedures.regimes.rules import Regime

FEWEST_PATIENTS = 5
_FREQUENT_CHANGE = 0.25


def require_finite(found: Linearised) -> Linearised:
    if not (np.isfinite(found.value) and np.isfinite(found.parts).all()):
        raise InputError(
            "The value cannot be estimated: no recorded treatment agrees with the regime, or "
            "its Bellman equations have no solution. Try a simpler basis or value model."
        )
    return found


@dataclass(frozen=True, eq=False)
class Problem:
    visits: Visits
    fit: FittedModel | None
    settings: Settings
    encoder: Encoder
    basis: Basis
    decisions: Decisions
    warnings: list[str]
    _trained: dict[bytes, list[LatentModel]] = field(default_factory=dict)

    @classmethod
    def build(
        cls,
        visits: Visits,
        fit: FittedModel | None,
        settings: Settings,
        encoder: Encoder,
        basis: Basis | None,
    ) -> "Problem":
        warnings: list[str] = []
        states = make_states(visits, [fit], encoder, settings, warnings)
        basis = basis or make_basis(settings.basis, states, len(visits), settings.seed)
        reference: Any = settings.reference
        if isinstance(reference, Visits):
            reference = make_states(reference, [fit], encoder, settings, warnings), len(reference)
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
        return cls(visits, fit, settings, encoder, basis, decisions, warnings)

    def under(self, settings: Settings) -> "Problem":
        """For settings that leave the states, the utility and the weights as they are."""
        discount = np.asarray(float(settings.criterion.discount))
        decisions = eqx.tree_at(lambda each: each.discount, self.decisions, discount)
        return replace(self, settings=settings, decisions=decisions)

    @cached_property
    def equations(self) -> Equations:
        return compiled(Decisions.equations)(self.decisions)

    @cached_property
    def source(self) -> BeliefSource | None:
        if self.fit is None or self.fit.states == 1:
            return None
        places = {patient_key(label): row for row, label in enumerate(self.visits.patients)}
        rows = [
            places.setdefault(patient_key(label), len(places)) for label in self.fit.visits.patients
        ]
        panel = jax.device_put(self.fit.panel_of(self.visits))
        return BeliefSource(self.fit.model, panel, self.fit.information, np.array(rows))

    @cached_property
    def _plain(self) -> ValueFeatures:
        starts, own = np.asarray(self.decisions.weight) > 0, callable(self.settings.basis)
        return ValueFeatures.learn(self.basis, self.decisions.states, starts, None, own)

    @cached_property
    def modifiers(self) -> ValueFeatures:
        """What a treatment's effect may depend on, in the action-value model."""
        found = self._plain
        terms = (found.kept.sum() + 1) * len(self.visits.schema.treatments)
        limits.check(terms, limits.PARAMETERS, "action-value terms", "Use the linear basis.")
        return eqx.tree_at(lambda each: each.whitening, found, found.whitening[:, found.kept])

    @cached_property
    def _switching_costs(self) -> bool:
        """Whether the utility depends on the previous treatment."""
        if isinstance(self.settings.utility, str):
            return False
        states, utility = (
            self.decisions.states,
            partial(compiled(Utility.__call__), self.decisions.utility),
        )
        shifted = states.replace(previous=np.roll(states.previous, 1, axis=1))
        return not np.array_equal(utility(states), utility(shifted))

    def for_search(self) -> "Problem":
        """Without the previous treatment, where that changes too often to restrict a regime.

        Seeing it multiplies the value's variance by about the number of treatments, and a search
        chases that noise. The regime that is found is still valued with it.
        """
        settings, decisions = self.settings, self.decisions
        own = settings.sticky, settings.policy_class, settings.value_model
        if not decisions.sticky or any(each is not None for each in own) or self._switching_costs:
            return self
        previous, used = np.asarray(decisions.states.previous), np.asarray(decisions.weight) > 0
        stays = previous[np.arange(len(used)), decisions.treatment][used & previous.any(axis=1)]
        if stays.mean() > 1 - _FREQUENT_CHANGE:
            return self
        return replace(self, decisions=replace(decisions, sticky=False, value_model=self._plain))

    @property
    def modelled_fit(self) -> FittedModel:
        self.settings.check_modelled(self.visits, 1 if self.fit is None else self.fit.states)
        assert self.fit is not None
        return self.fit

    @cached_property
    def simulation(self) -> Simulation:
        visits, settings, decisions = self.visits, self.settings, self.decisions
        weights = gap_weights(visits) if settings.weighting == "gap" else np.ones(len(visits))
        about = decisions.states, self.encoder, weights, settings.utility, settings.feasible
        world = World.of(visits, self.modelled_fit, *about)
        sticky = settings.sticky or self._switching_costs
        basis = PlanningBasis(self.basis, bool(sticky))
        terms = eqx.filter_eval_shape(expand, basis, decisions.states).shape[1]
        limits.check(
            terms, limits.BASIS_FUNCTIONS, "basis functions", "Use fewer states or columns."
        )
        assert self.source is not None
        return Simulation(world, basis, decisions, self.source, settings.seed)

    def chooser(self, regime: Regime | AbstractPolicy) -> Chooser:
        return Chooser.of(regime, self.visits, self.modelled_fit.states, self.settings.stochastic)

    def trained_models(self, fold: np.ndarray) -> list[LatentModel]:
        """For each fold, the latent model fitted without its patients."""
        if fold.tobytes() not in self._trained:
            fit, count, rows = self.modelled_fit, fold.max() + 1, self.simulation.source.rows
            # Patients who were fitted but are not analysed are dealt out in turn.
            own = np.append(fold, np.arange(len(rows)) % count)[rows]
            panel = fit.panel
            self._trained[fold.tobytes()] = [
                reweighted(fit.model, fit.information, panel, 1.0 * (own[panel.patient] != k))[0]
                for k in range(count)
            ]
        return self._trained[fold.tobytes()]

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
        return require_finite(found)

    def overlap(self, probabilities: np.ndarray) -> Overlap:
        return overlap(self.decisions, self.equations, probabilities)


@compiled
def _slope(policy: AbstractPolicy, states: State, treatment: Any) -> Any:
    def total(belief: Any) -> Any:
        return taken(soft_probabilities(policy, states.replace(belief=belief)), treatment).sum()

    return jax.grad(total)(states.belief)
