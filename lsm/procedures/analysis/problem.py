"""One data set under one set of choices, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from lsm.compiling import compiled
from lsm.core import tuning
from lsm.core.arrays import AnyArray
from lsm.core.bellman.decisions import Decisions, Equations, counting_down, value_features
from lsm.core.bellman.equations import Transitions
from lsm.core.bellman.rewards import Payoff
from lsm.core.bellman.solver import Solution
from lsm.core.panel.sizes import pad
from lsm.core.parameters import Fixed
from lsm.core.regime.basis import Basis, Linear, Quadratic, Radial
from lsm.core.regime.nudge import Nudge
from lsm.core.regime.policies import AbstractPolicy
from lsm.core.regime.propensity import Propensity
from lsm.core.regime.regimes import AbstractRegime
from lsm.core.regime.state import TIME_LEFT, State, at_visits
from lsm.core.regime.utility import Utility
from lsm.core.regime.values import ValueFeatures
from lsm.data import formulas
from lsm.data.visits import Visits, only_visits
from lsm.errors import InputError
from lsm.procedures.analysis.decisions import prepare_decisions, supports_slopes_by_treatment
from lsm.procedures.analysis.endings import Endings
from lsm.procedures.analysis.horizon import head_starts
from lsm.procedures.analysis.settings import Settings, refuse_weights
from lsm.procedures.inference.overlap import Overlap, overlap
from lsm.procedures.inference.source import BeliefSource
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.regimes.kinds import Nudged
from lsm.procedures.regimes.rules import Regime, regime_probabilities
from lsm.procedures.regimes.states import Encoder

_CENTRES = 12


@dataclass(frozen=True, eq=False)
class Problem:
    recorded: Visits  # With any event rows and closing rows,
    visits: Visits  # and without them.
    fit: FittedModel | None
    settings: Settings
    encoder: Encoder
    basis: Basis
    decisions: Decisions
    endings: Endings
    care: Propensity
    source: BeliefSource | None  # None where the beliefs are certain.
    warnings: tuple[str, ...]
    # For each fold's model, by its id, the model and its beliefs at the reference visits.
    starts_under: dict[int, tuple[Any, np.ndarray]] = field(default_factory=dict)
    # What was learned for each harm at each price.
    trades: dict[tuple[str, float], Any] = field(default_factory=dict)

    @classmethod
    def build(
        cls,
        recorded: Visits,
        fit: FittedModel | None,
        settings: Settings,
        encoder: Encoder,
        basis: Basis | None,
        fits: Sequence[FittedModel | None] = (),
    ) -> Self:
        """With `fits`, the beliefs are the mean of theirs."""
        warnings: list[str] = []
        visits, endings = only_visits(recorded), Endings.of(recorded, settings)
        states, outside = encoder.states(visits, fits or [fit], settings.feasible, warnings), None
        if isinstance(settings.reference, Visits):
            outside = encoder.states(settings.reference, [fit], settings.feasible, warnings)
        basis = basis or make_basis(settings, states, len(visits))
        discounting = settings.criterion.discounting
        if (horizon := encoder.horizon) is not None:
            basis = counting_down(basis, discounting, endings.gap_quantile(0.5))
            late = pad(head_starts(recorded, endings, horizon), len(states.belief))
            states = states.with_time_left(discounting.time_left(late, states[TIME_LEFT]))
            if outside is not None:  # Each of its rows is a start.
                outside = outside.with_time_left(np.full(len(outside.belief), float(horizon)))
        given = visits, endings, states, settings, basis, outside
        decisions, care = prepare_decisions(*given, warnings)
        source = (
            BeliefSource(fit, visits) if fit is not None and fit.model.hidden_size > 1 else None
        )
        found = decisions, endings, care, source, tuple(warnings)
        return cls(recorded, visits, fit, settings, encoder, basis, *found)

    def under(self, settings: Settings) -> Self:
        """For settings that leave the states, the utility and the weights as they are."""
        events = self.visits.schema.events
        values = dict(zip(events, settings.whole_criterion.event_values(events), strict=True))
        decisions = self.decisions.under(
            replace(settings.criterion, terminal_utility=values),
            events,
            self.visits.schema.treatments,
        )
        decisions = replace(decisions, nudged=settings.policy_kind.follows_care)
        return replace(self, settings=settings, decisions=decisions)

    def for_regime(self, regime: Regime) -> Self:
        """A nudge moves with the propensities, and any other regime does not."""
        if (nudged := isinstance(regime, Nudge)) == self.decisions.nudged:
            return self
        return replace(self, decisions=replace(self.decisions, nudged=nudged))

    def valuing(self, *regimes: Regime) -> Self:
        """With slopes for each previous treatment, if a regime reads it and the data allow.

        Such a regime can hold a treatment far longer than care does, so shared slopes bias it.
        """
        decisions, model = self.decisions, self.decisions.value_model
        if not isinstance(model, ValueFeatures) or not decisions.sticky or model.terms.by_treatment:
            return self
        transitions = int(np.count_nonzero(decisions.weight))
        if not supports_slopes_by_treatment(self.basis, decisions.states, transitions):
            return self
        return self._with_slopes_by_treatment if any(map(self.reads_previous, regimes)) else self

    @cached_property
    def _with_slopes_by_treatment(self) -> Self:
        decisions, model = self.decisions, self.decisions.value_model
        assert isinstance(model, ValueFeatures)
        terms = replace(model.terms, by_treatment=True)
        model = value_features(terms, decisions.states, decisions.weight)
        return replace(self, decisions=replace(decisions, value_model=model))

    def reads_previous(self, regime: Regime) -> bool:
        """For a nudge, whether what it favours does, apart from the care that it tilts."""
        both = self.decisions.states, other_previous(self.decisions.states)
        if isinstance(regime, Nudge):
            choices = [at_visits(regime.favoured, each) for each in both]
        else:
            choices = [self.probabilities(regime, each) for each in both]
        return not np.array_equal(*choices)

    @cached_property
    def care_runs(self) -> list[Any]:
        """The cohorts under current care that simulations have drawn. A changed copy has none."""
        return []

    def held_out(self, fold: np.ndarray) -> Self:
        """With beliefs that owe nothing to the patient's own outcomes, which flatter a regime."""
        if self.source is None or not self.source.refits_folds:
            return self
        states = self._believing(self.source.held_out_beliefs(fold))
        return replace(self, decisions=replace(self.decisions, states=states))

    def choices_by_fold(self, fold: np.ndarray, regimes: Sequence[Regime]) -> np.ndarray:
        """At every visit, of each fold's regime with the filter that was fitted beside it."""
        assert self.source is not None
        states = map(self._believing, self.source.beliefs_by_fold(fold))
        return np.array(list(map(self.probabilities, regimes, states)))

    def _believing(self, beliefs: np.ndarray) -> State:
        assert self.source is not None
        states, present = self.decisions.states, np.asarray(self.source.panel.present)
        sound = np.isfinite(beliefs) & present[:, None]
        return states.believing(np.where(sound, beliefs, states.hidden))

    def counting(self, payoff: Payoff) -> Self:
        """With a terminal event, for a value that counts other things."""
        assert self.decisions.timing is not None
        timing = self.decisions.timing._replace(
            payoff=Payoff(*(np.asarray(x, float) for x in payoff))
        )
        return replace(self, decisions=replace(self.decisions, timing=timing))

    def nudge(self, towards: AbstractPolicy | AbstractRegime, odds: Any) -> Nudge:
        if self.confounded:
            refuse_weights(vars(self.settings) | {"policy": "nudge"})
        return Nudged(odds=odds).regime(towards, self.care, self.decisions.states)

    def regime_from(self, towards: Any) -> Any:
        """The regime of this analysis's kind that follows a policy or a tree."""
        return self.settings.policy_kind.regime(towards, self.care, self.decisions.states)

    @property
    def confounded(self) -> bool:
        """Whether care is taken to see the hidden state, so that weights are not valid."""
        return self.fit is not None and self.fit.structure.care_sees_state

    @property
    def can_simulate(self) -> bool:
        """Whether the latent model could value a regime under these settings."""
        try:
            settings = replace(self.settings, estimator="model", harm=None, harm_limit=None)
            settings.check_modelled(self.visits, self.decisions.states.belief.shape[1])
        except InputError:
            return False
        return True

    @property
    def counted(self) -> np.ndarray:
        """The visits that come before any horizon."""
        count = len(self.visits)
        return self.decisions.states.columns.get(TIME_LEFT, np.ones(count))[:count] > 0

    @property
    def active_patients(self) -> int:
        """Those with a usable transition."""
        return int(np.count_nonzero(np.bincount(self.decisions.patient, self.decisions.weight)))

    @cached_property
    def equations(self) -> Equations:
        decisions = self.decisions
        fields, propensity = _equations(decisions)
        fields |= {"weight": decisions.weight, "reference_weight": decisions.reference_weight}
        fields.setdefault("reference", fields["current"])
        labels = decisions.treatment, decisions.patient, decisions.rare
        return Equations(Transitions(**fields), propensity, *labels)

    @property
    def care_values(self) -> Solution:
        """Current care's, with no variance."""
        return compiled(Equations.solve)(self.equations, None)

    @cached_property
    def utilities(self) -> np.ndarray:
        """Of the transitions, as the user wrote them, less costs: before any weighting by time."""
        found, decisions = self.equations.transitions.utility, self.decisions
        if decisions.timing is not None:
            found = compiled(Decisions.utilities)(decisions, decisions.states)
        return np.asarray(found)[decisions.weight > 0]

    @property
    def event_values(self) -> np.ndarray:
        return self.settings.whole_criterion.event_values(self.visits.schema.events)

    @cached_property
    def lasting_values(self) -> np.ndarray:
        """What each transition would be worth if it were repeated for ever, or to the horizon."""
        gaps = self.endings.gap[self.decisions.weight[: len(self.visits)] > 0]
        return self.utilities * np.asarray(self.decisions.discounting.for_ever(gaps))

    @property
    def value_range(self) -> tuple[float, float]:
        """The least and the greatest value that the recorded utilities and events allow."""
        seen = self.event_values[np.unique(self.endings.event[self.endings.terminal])]
        values = np.append(own := self.lasting_values, seen)
        if self.encoder.horizon is not None and len(seen):  # An event may come first, or last.
            values = np.append(values, np.add.outer([own.min(), own.max()], seen))
        return float(values.min()), float(values.max())

    @cached_property
    def switching_costs(self) -> bool:
        """Whether the utility depends on the previous treatment."""
        if isinstance(rule := self.settings.utility, str):
            return self.visits.schema.treatment in formulas.columns_recalled(rule, self.visits)
        states, utility = self.decisions.states, self.decisions.utility
        both = (compiled(Utility.__call__)(utility, s) for s in (states, other_previous(states)))
        return not np.array_equal(*both)

    def probabilities(self, regime: Regime, states: State | None = None) -> np.ndarray:
        known, stochastic = self.settings.decision_columns(self.visits), self.settings.stochastic
        states = states or self.decisions.states
        return regime_probabilities(regime, self.visits, states, known, stochastic)

    def overlap(self, probabilities: np.ndarray) -> Overlap:
        return overlap(self.decisions, self.equations, probabilities)


@compiled
def _equations(decisions: Decisions) -> tuple[dict[str, Any], AnyArray]:
    """The transitions' fields and the propensities, without what would only be copies."""
    found = decisions.equations()
    copies = "weight", "reference_weight", *["reference"] * (decisions.reference is None)
    fields = vars(found.transitions)
    return {name: fields[name] for name in fields if name not in copies}, found.propensity


def other_previous(states: State) -> State:
    return states.replace(previous=np.roll(states.previous, 1, axis=1))


def make_basis(settings: Settings, states: State, visits: int) -> Basis:
    if not isinstance(settings.basis, str):
        return settings.basis
    if settings.basis != "radial":
        return Linear() if settings.basis == "linear" else Quadratic()
    from sklearn.cluster import KMeans

    points = np.unique(np.round(at_visits(Linear(), states)[:visits], 8), axis=0)
    afforded = visits // (tuning.VISITS_PER_BUMP * states.feasible.shape[1])
    count = min(_CENTRES, len(points), max(afforded, 1))
    clusters = KMeans(count, n_init=1, random_state=settings.seed).fit(points)
    centres = clusters.cluster_centers_
    distances = np.linalg.norm(centres[:, None] - centres[None], axis=2)
    nearest = np.sort(distances, axis=1)[:, 1] if len(centres) > 1 else np.ones(1)
    return Radial(Fixed(centres), Fixed(np.asarray(np.median(nearest))))
