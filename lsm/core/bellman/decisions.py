"""The decisions in the data, as a pure map from beliefs and patient weights to the equations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from lsm.core import tuning
from lsm.core.arrays import AnyArray, full_precision, namespace, one_hot, take
from lsm.core.bellman.criteria import Criterion
from lsm.core.bellman.discounting import Discounting, restart_chance
from lsm.core.bellman.equations import AbstractValueModel, Transitions
from lsm.core.bellman.rewards import Payoff, reward
from lsm.core.bellman.solver import Solution, solve_bellman
from lsm.core.blocks import by_row
from lsm.core.panel.units import Units
from lsm.core.regime.basis import Basis, Linear, Quadratic, Radial
from lsm.core.regime.countdown import Countdown, without_countdown
from lsm.core.regime.nudge import tilted
from lsm.core.regime.propensity import Propensity, taken
from lsm.core.regime.state import TIME_LEFT, State
from lsm.core.regime.utility import Utility, UtilityFunction, predict_blanks
from lsm.core.regime.values import ValueFeatures, ValueTerms
from lsm.core.shapes import Beliefs, PerVisit, Probabilities, Scalar
from lsm.errors import InputError
from lsm.schema.labels import Label


class Equations(NamedTuple):
    """Everything that the value of a regime depends on, but the regime."""

    transitions: Transitions
    propensity: PerVisit
    treatment: Int[AnyArray, " visits"]
    patient: Int[AnyArray, " visits"]
    rare: Bool[AnyArray, "visits treatments"]
    drift: Probabilities | None = None  # For a nudge: the log factors by which care has moved.

    def followed(self, probabilities: Probabilities) -> Probabilities:
        """A nudge moves with the propensities. Any other regime is held fixed."""
        return probabilities if self.drift is None else tilted(probabilities, jnp.exp(self.drift))

    def ratio(self, probabilities: Probabilities | None) -> PerVisit:
        """The importance ratios of the regime with these probabilities, or of current care."""
        if probabilities is None:
            return jnp.ones(len(self.treatment))
        return taken(self.followed(probabilities), self.treatment) / self.propensity

    def solve(self, probabilities: Probabilities | None) -> Solution:
        return solve_bellman(self.transitions, self.ratio(probabilities))

    def at(self, rows: Int[AnyArray, " rows"], references: Int[AnyArray, " references"]) -> Self:
        """For these visits and these states of the reference alone."""
        old = self.transitions
        own = "current", "following", "utility", "weight", *["discount"] * jnp.ndim(old.discount)
        parts = take({name: getattr(old, name) for name in own}, rows)
        parts["reference"], parts["reference_weight"] = take(
            (old.reference, old.reference_weight), references
        )
        return type(self)(replace(old, **parts), *take(self[1:], rows))

    def rare_share(self, probabilities: Probabilities) -> Scalar:
        """How often the regime makes a choice that current care almost never makes."""
        weight = self.transitions.weight
        return weight @ (probabilities * self.rare).sum(axis=1) / weight.sum()


class Timing(NamedTuple):
    """How each transition ends, where the time or a terminal event makes that matter."""

    gap: PerVisit
    terminal: Bool[AnyArray, " visits"]
    reads_next: Bool[AnyArray, ""]  # Then the utility is zero where no visit follows.
    payoff: Payoff
    blank: Bool[AnyArray, " visits"] | None = None  # Utilities to predict.
    event: Int[AnyArray, " visits"] | int = 0  # Which one, where a transition is `terminal`.
    exact: bool = True  # Or else an event came at some time in its gap.


class Decisions(eqx.Module):
    """From `make_decisions`. Per-visit arrays may hold padding, and visit j + 1 follows visit j."""

    states: State
    treatment: Int[AnyArray, " visits"]
    patient: Int[AnyArray, " visits"]
    weight: PerVisit  # Zero where a visit starts no transition.
    utility: Utility
    propensity: Propensity | PerVisit
    rare: Bool[AnyArray, "visits treatments"]
    sticky: bool = eqx.field(static=True)  # Whether the value model sees the previous treatment.
    value_model: ValueFeatures | AbstractValueModel
    reference: State | None  # None for the visits themselves.
    reference_weight: Float[AnyArray, " references"]
    discounting: Discounting
    patients: int = eqx.field(static=True)
    timing: Timing | None = None
    # Whether the regimes are nudges, whose variance must let them move with the propensities.
    nudged: bool = eqx.field(static=True, default=False)
    units: Units | None = None  # Their weights are already in those of the visits.

    @property
    def discount(self) -> Scalar:
        return self.discounting.discount

    def under(
        self,
        criterion: Criterion,
        events: Sequence[Label] = ("event",),
        treatments: Sequence[Label] = (),
    ) -> Self:
        """The `events` keep their values, unless the criterion has others."""
        unfit = criterion.needs_gaps if self.timing is None else criterion.averages
        if unfit or criterion.horizon != self.discounting.limit:
            raise InputError(f"These decisions were not made for {criterion}. Make them under it.")
        timing = self.timing
        if timing is not None and events and criterion.terminal_utility is not None:
            timing = timing._replace(
                payoff=timing.payoff._replace(event=criterion.event_values(events))
            )
        discounting = criterion.priced(treatments or range(self.rare.shape[1]))
        return replace(self, discounting=discounting, timing=timing)

    def utilities(self, states: State, times: Any = 1.0) -> PerVisit:
        """Less the costs."""
        utility, timing = self.utility(states), self.timing
        cost = self.discounting.cost(self.treatment)
        if timing is None:
            return utility - cost
        void = timing.terminal & timing.reads_next
        if timing.blank is not None:
            ends = states, self.treatment, timing.terminal
            utility = predict_blanks(utility, timing.blank, *ends, self.weight * times * ~void)
        return jnp.where(void, 0, utility) - cost

    @full_precision
    def equations(
        self, belief: Beliefs | None = None, counts: Float[AnyArray, " patients"] | None = None
    ) -> Equations:
        """The equations at other beliefs, or with each patient counted `counts` times.

        With `counts`, an estimated propensity model responds to both, to first order.
        """
        states = self.states if belief is None else self.states.believing(belief)
        times = None if counts is None else counts[self.patient]
        propensity, drift = self.propensity, None
        if isinstance(propensity, Propensity):
            if self.nudged and not (belief is None and counts is None):
                drift = propensity.care(states, times).scores(states)
                drift -= propensity.care(self.states).scores(self.states)
            propensity = propensity.received(states, times)
        utility, discount = self.utilities(states, 1.0 if times is None else times), self.discount
        if self.timing is not None:
            gap, terminal, _, payoff, _, event, exact = self.timing
            event, left = jnp.where(terminal, event, -1), states.columns.get(TIME_LEFT)
            # Visits that start no transition copy one that does, and so stay within range.
            usable = jnp.where(self.weight > 0, jnp.arange(len(gap)), self.weight.argmax())
            utility = reward(self.discounting, payoff, utility, gap, event, left, exact)[usable]
            discount = jnp.where(terminal, 0, self.discounting.onward(gap, left))[usable]
        model = self.value_model if isinstance(self.value_model, AbstractValueModel) else None
        prepare = partial(by_row, self.value_model) if model is None else lambda same: same
        current = prepare(states)
        transitions = Transitions(
            current=current,
            following=jax.tree.map(lambda rows: jnp.roll(rows, -1, axis=0), current),
            utility=utility,
            weight=self.weight,
            reference=current if self.reference is None else prepare(self.reference),
            reference_weight=self.reference_weight,
            discount=discount,
            model=model,
        )
        equations = Equations(
            transitions, propensity, self.treatment, self.patient, self.rare, drift
        )
        equations = equations if times is None else self.reweight(equations, times)
        if model is None and self.timing is None:
            equations = equations._replace(transitions=_with_restarts(equations.transitions))
        return equations

    def reweight(self, equations: Equations, times: PerVisit) -> Equations:
        """Count each visit `times` times. An outside reference distribution stays as it is."""
        old, own = equations.transitions, times if self.reference is None else 1
        new = replace(old, weight=old.weight * times, reference_weight=old.reference_weight * own)
        return equations._replace(transitions=new)


def _with_restarts(transitions: Transitions) -> Transitions:
    start, following = transitions.reference_mean(transitions.reference), transitions.following
    chance = restart_chance(jnp.asarray(transitions.discount))
    return replace(transitions, following=following + chance * (start[None] - following))


@full_precision
def make_decisions(
    states: State,
    treatment: Int[AnyArray, " visits"],
    patient: Int[AnyArray, " visits"],
    present: Bool[AnyArray, " visits"],
    *,
    patients: int,
    utility: UtilityFunction | Utility,
    criterion: Criterion,
    weight: Any = 1.0,
    basis: Basis | None = None,
    value_model: AbstractValueModel | None = None,
    sticky: bool = False,
    by_treatment: bool = False,
    first_apart: bool = False,
    value_degree: int = 1,
    propensity: Propensity | PerVisit | None = None,
    reference: State | None = None,
    reference_weight: Real[AnyArray, " references"] | None = None,
    gap: Real[AnyArray, " visits"] | None = None,
    terminal: Bool[AnyArray, " visits"] | None = None,
    event: Int[AnyArray, " visits"] | int = 0,
    events: Sequence[Label] = (),
    terminal_utility: Any = 0.0,
    nudged: bool = False,
    treatments: Sequence[Label] = (),
    exact_events: bool = True,
) -> Decisions:
    """Assemble the visits, in order of patient and time, for the Bellman equations.

    Args:
        states: Under a horizon, `with_time_left`.
        treatment: The position of the treatment given, and -1 where it is not known.
        patient: Each visit's patient, from 0 to `patients` - 1.
        present: False on padding.
        weight: Of the transition that each visit starts, such as `gap_weights`.
        basis: Of the linear value model. By default `Linear`.
        sticky: Whether the value model sees the previous treatment, as it must if care does.
        by_treatment: Whether it then has slopes of its own for each previous treatment.
        first_apart: Whether it has them for first visits, as an estimated propensity then does.
        value_degree: With 2 it has the products of the beliefs. With 3 it also has their cubes,
            and their products with the features.
        propensity: The known probability of each treatment given. By default it is estimated.
        reference: The states that patients start in. By default the visits themselves,
        reference_weight: with these weights. By default, first visits have one.
        gap: The time from each visit to the next, or to a terminal event. A half-life needs it.
        terminal: True at the last visit before a terminal event, which has no row of its own.
        event: Which of several competing events that is, by its position.
        events: Their labels, for a criterion that values them by name.
        terminal_utility: The value after the event, or an array with each event's, unless the
            criterion has them.
        nudged: Whether the regimes to be valued are `Nudge`s of the estimated propensities.
        treatments: Their labels, for a criterion that has costs. By default, their positions.
        exact_events: Whether a `gap` ends at its event, or else at some time after it.
    """
    xp, count = namespace(states, treatment, patient, present), states.feasible.shape[1]
    first = present & (xp.diff(patient, prepend=-1) != 0)
    treatment = xp.where(present, treatment, -1)
    followed = xp.roll(present & ~first, -1)
    starts = (treatment >= 0) & (followed if terminal is None else followed | terminal)
    if criterion.horizon is not None:
        starts &= states[TIME_LEFT] > 0
    weight, given = xp.where(starts, 1.0 * weight, 0), xp.maximum(treatment, 0)
    if not isinstance(utility, Utility):
        rows = xp.where(starts, xp.arange(len(starts)), (starts & followed).argmax())
        utility = Utility(utility, states.columns, given, rows)
    timing = None
    events = () if terminal is None else events or ("event",)
    criterion.check(events)
    discounting, basis = criterion.priced(treatments or range(count)), basis or Linear()
    if criterion.needs_gaps or events:
        if gap is None and criterion.needs_gaps:
            raise InputError("A horizon or a half-life needs the gap that follows each visit.")
        if events and criterion.terminal_utility is not None:
            terminal_utility = criterion.event_values(events)
        timing = Timing(
            xp.zeros(len(starts)) if gap is None else xp.where(starts, 1.0 * gap, 0),
            starts & (False if terminal is None else terminal),
            xp.asarray(terminal is not None and utility.reads_next(states)),
            Payoff(*(xp.asarray(each, float) for each in Payoff(event=terminal_utility))),
            event=xp.asarray(event),
            exact=exact_events or not criterion.needs_gaps,
        )
        basis = counting_down(basis, discounting, timing.gap @ weight / weight.sum())
    if propensity is None:
        propensity = Propensity.fit(states, treatment, first_apart=first_apart)
    if isinstance(propensity, Propensity):
        rare = propensity.log_probabilities(states) < np.log(tuning.RARE)
    else:
        # The other treatments share what the known propensity leaves.
        propensity = xp.where(weight > 0, propensity, 1)
        rare = (one_hot(given, count) == 0) & (1 - propensity < tuning.RARE)[:, None]
    terms = ValueTerms(
        basis,
        sticky,
        sticky and (first_apart or reference_weight is not None),
        by_treatment,
        value_degree,
    )
    return Decisions(
        *(states, given, patient, weight, utility, propensity, rare, sticky),
        value_model=value_model or value_features(terms, states, weight),
        reference=reference,
        reference_weight=1.0 * first if reference_weight is None else reference_weight,
        discounting=discounting,
        patients=patients,
        timing=timing,
        nudged=nudged,
    )


def counting_down(basis: Basis, discounting: Discounting, gap: Any) -> Basis:
    """With terms for the time left, under a horizon. `gap` is the usual one."""
    if discounting.limit is None or isinstance(basis, Countdown):
        return basis
    gap = namespace(gap).asarray(gap, float)
    return Countdown.of(basis, discounting.limit, gap, discounting.decay(gap))


def value_features(terms: ValueTerms, states: State, weight: PerVisit) -> ValueFeatures:
    own_units = not isinstance(without_countdown(terms.basis), Linear | Quadratic | Radial)
    return ValueFeatures.learn(terms, states, weight > 0, rescale=own_units)
