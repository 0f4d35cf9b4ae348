"""What a simulation needs to know about a disease, its care and its follow-up."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from lsm import limits
from lsm.core.arrays import AnyArray
from lsm.core.bellman.criteria import Average, Criterion, Discounted
from lsm.core.bellman.discounting import Discounting, Number
from lsm.core.model.frailty import MOST_NODES
from lsm.core.regime.state import State
from lsm.core.simulate.gap import Position
from lsm.errors import InputError, check_choice, check_whole, listing
from lsm.schema.labels import Label, label_key
from lsm.schema.variables import Schema, Variable, parse_measure

Chances = Float[AnyArray, " treatments"]


class Moment(NamedTuple):
    """The truth at one visit. Terminal events are numbered after the living states.

    With hidden classes, `state` and `belief` run over each class's states in turn.
    """

    state: Position
    values: Float[AnyArray, " variables"]  # The measures, then the covariates; labels by position.
    belief: Float[AnyArray, " hidden"]  # The exact filter, or else an indicator of the state.
    gap: Number  # The time since the previous visit, and 0 at the first.


@dataclass(frozen=True, init=False)
class Protocol:
    """What a simulated study records, and for how long.

    Args:
        treatments: Their labels. A scenario refers to them by position.
        measures: As for `lsm.read_visits`: `COLUMN` or `COLUMN:FAMILY`.
        levels: The labels of each categorical measure or covariate.
        most_visits: The most visits recorded for one patient.
        last_time: No later visit is recorded.
        longest_gap: If every gap is a whole number, the largest. It speeds up rollouts.
        terminal: The column that marks a terminal event, if there is one. A patient who is alive at
            `last_time` gets a closing row there.
        events: The labels in that column, if there are competing events.
        prompted: The column that marks a visit prompted by illness. It is the last covariate, and
            patients get a closing row at `last_time`.
        certain: The column that marks a recorded state as known to be right. In a moment's
            `values`, the mark follows the covariates.
        event_times: With `interval`, an event is recorded when the next visit was due, or at the
            end of follow-up if that is sooner. In a moment's `values`, the time from the event to
            that visit follows the covariates and any mark. A rollout uses the exact time.
        keys: The names of the columns for the patient, the time and the treatment.
        classes: The number of hidden classes.
        unrecorded: How many more `values` a moment ends in, for the scenario's own use.
    """

    schema: Schema
    states: int
    most_visits: int
    last_time: float
    longest_gap: int | None
    classes: int = 1
    unrecorded: int = 0

    def __init__(
        self,
        *,
        treatments: Sequence[Label],
        measures: Sequence[str | Variable],
        states: int,
        most_visits: int,
        covariates: Sequence[str | Variable] = (),
        levels: Mapping[str, Sequence[Label]] | None = None,
        last_time: float = math.inf,
        longest_gap: int | None = None,
        terminal: str | None = None,
        prompted: str | None = None,
        classes: int = 1,
        unrecorded: int = 0,
        events: Sequence[Label] = (),
        certain: str | None = None,
        keys: tuple[str, str, str] = ("patient", "time", "treatment"),
        event_times: str = "exact",
    ) -> None:
        check_choice("event_times", event_times, ("exact", "interval"))
        check_whole("states", states, 1, limits.STATES)
        check_whole("classes", classes, 1, MOST_NODES)  # A frailty's nodes are classes.
        check_whole("unrecorded", unrecorded, 0, limits.MEASURES)
        check_whole("most_visits", most_visits, 2, limits.ROWS)
        if longest_gap is not None:
            check_whole("longest_gap", longest_gap, 1, 10_000)
        if isinstance(measures, str) or isinstance(covariates, str) or not measures:
            raise InputError("measures and covariates must be lists, with at least one measure.")
        labels = dict(levels or {})

        def labelled(given: str | Variable, read: Callable[[str], Variable]) -> Variable:
            if isinstance(given, Variable):
                return given
            variable = read(given)
            keeps = variable.records_state or (variable.family == "ordinal" and not variable.levels)
            family = variable.family if keeps else "categorical"
            if variable.name not in labels and variable.family != family:
                return variable
            own = _distinct(labels.pop(variable.name, ()), f"levels of {variable.name!r}")
            return replace(variable, family=family, levels=own)

        schema = Schema(
            *keys,
            _distinct(treatments, "treatments", 1),
            measures=tuple(labelled(m, lambda text: parse_measure(text, [])) for m in measures),
            covariates=tuple(labelled(name, Variable) for name in covariates),
            dated=False,
            measures_inferred=False,
            ties="error",
            certain=certain,
            event_times=event_times,
        )
        if terminal is not None:
            named = _distinct(events or [terminal], "events", 1)
            schema = replace(schema, terminal=terminal, terminal_columns=(terminal,), events=named)
        elif events or event_times != "exact":
            raise InputError(
                "events and event_times need a terminal column. Name it with terminal."
            )
        if prompted is not None:
            marked = (*schema.covariates, Variable(prompted, "bernoulli"))
            schema = replace(schema, covariates=marked, prompted=prompted)
        _distinct(schema.columns, "columns, beside patient, time and treatment,")
        if labels:
            raise InputError(f"There are levels for {listing(labels)}, which is no column.")
        sizes = {"states": states, "most_visits": most_visits, "longest_gap": longest_gap}
        sizes |= {"classes": classes, "unrecorded": unrecorded}
        self.__dict__.update(schema=schema, last_time=float(last_time), **sizes)

    @classmethod
    def of(
        cls,
        schema: Schema,
        states: int,
        classes: int,
        most_visits: int,
        last_time: float = math.inf,
        longest_gap: int | None = None,
        unrecorded: int = 0,
    ) -> Self:
        """With the columns of a table. Times are numbers, and events have rows of their own."""
        column = schema.terminal if schema.terminal_columns == (schema.terminal,) else "(ending)"
        return cls(
            treatments=schema.treatments,
            measures=schema.measures,
            covariates=[each for each in schema.covariates if each.name != schema.prompted],
            terminal=column if schema.events else None,
            events=schema.events,
            prompted=schema.prompted,
            certain=schema.certain,
            event_times=schema.event_times,
            keys=(schema.patient, schema.time, schema.treatment or "(treatment)"),
            states=states,
            classes=classes,
            most_visits=most_visits,
            last_time=last_time,
            longest_gap=longest_gap,
            unrecorded=unrecorded,
        )

    @property
    def hidden_size(self) -> int:
        return self.classes * self.states

    def recorded(self, moments: Moment) -> Float[AnyArray, "*visits variables"]:
        """The measures and the covariates."""
        return moments.values[..., : len(self.schema.variables)]

    def is_certain(self, moments: Moment) -> Bool[AnyArray, "*visits"]:
        if self.schema.certain is None:
            return jnp.zeros(moments.gap.shape, bool)
        return moments.values[..., len(self.schema.variables)] == 1

    def delay(self, moments: Moment) -> Float[AnyArray, "*visits"]:
        """At a terminal event, the time until it is recorded."""
        if self.schema.event_times == "exact":
            return 0 * moments.gap
        return moments.values[..., -1 - self.unrecorded]

    def event(self, moments: Moment) -> Int[AnyArray, "*visits"]:
        """The position of the terminal event that the patient has had, or else -1."""
        if not self.schema.events:
            return jnp.full(moments.gap.shape, -1)
        return jnp.maximum(moments.state - self.hidden_size, -1).astype(int)

    def ended(self, now: Moment) -> Bool[AnyArray, "*visits"]:
        """Whether the patient has had a terminal event."""
        return self.event(now) >= 0

    def state(self, now: Moment, previous: Position | int) -> State:
        """The true belief and the columns. `previous` is -1 at a first visit."""
        names, treatments = [v.name for v in self.schema.variables], len(self.schema.treatments)
        more = bool(self.schema.certain) + (self.schema.event_times == "interval") + self.unrecorded
        shapes = (len(names) + more,), (self.hidden_size,)
        if (now.values.shape, now.belief.shape) != shapes:
            raise InputError(
                f"A moment needs a value for each of {listing(names)} and a belief in each of "
                f"{self.hidden_size} states, not shapes {now.values.shape} and {now.belief.shape}."
            )
        return State(
            belief=now.belief,
            features=jnp.zeros(0),
            previous=jax.nn.one_hot(previous, treatments),
            feasible=jnp.ones(treatments, bool),
            columns=dict(zip(names, self.recorded(now), strict=True)),
        ).believing(now.belief, self.classes)


def _distinct(labels: Sequence[Label], what: str, least: int = 2) -> tuple[Label, ...]:
    if len(labels) < least or len(set(map(label_key, labels))) < len(labels):
        raise InputError(f"The {what} must be {least} or more, all different, not {list(labels)}.")
    return tuple(labels)


class AbstractScenario(eqx.Module):
    """One patient's life, as JAX functions. Subclass it to simulate your own.

    A `state` holds the true belief, the columns and the previous treatment, but no `features`.
    """

    protocol: eqx.AbstractVar[Protocol]

    @abstractmethod
    def enrol(self, key: PRNGKeyArray) -> tuple[Any, Moment]:
        """The patient's lasting traits, as any tree of arrays, and the first visit."""

    @abstractmethod
    def advance(self, key: PRNGKeyArray, traits: Any, now: Moment, treatment: Position) -> Moment:
        """The next visit, or a terminal event that comes before it."""

    @abstractmethod
    def care(self, state: State) -> Chances:
        """Current care's probability of each treatment."""

    @abstractmethod
    def utility(self, state: State, treatment: Position, following: State) -> Any:
        """What a transition is worth. An analysis sees it with its fitted beliefs."""

    def care_in_state(self, state: State, hidden: Position) -> Chances:
        """What care does, if it sees the hidden state too. By default it follows `care`."""
        return self.care(state)

    def best(self, state: State) -> Chances | None:
        """The probabilities of the regime that learned ones are measured against, if known."""
        return None

    def dropout(self, traits: Any, now: Moment, visit: Position) -> Any:
        """The probability that this visit, counted from 0, is the last recorded."""
        return jnp.zeros(())

    def end_of_follow_up(self, traits: Any) -> Number:
        """The end of this patient's follow-up."""
        return jnp.array(self.protocol.last_time)

    def clock_time(self, now: Moment, elapsed: Number) -> Number:
        """What the time column shows, `elapsed` after the patient's first visit."""
        return elapsed

    def settling_time(self) -> float:
        """The longest time from a first visit until the rates change no more."""
        return 0.0

    def score(self, state: State, chances: Chances, treatment: Position, following: State) -> Any:
        """What a rollout adds up. Anything with the utility's mean and less noise will do."""
        return self.utility(state, treatment, following)

    def exact_action_values(
        self, discounting: Discounting, terminal_utility: Any
    ) -> Float[AnyArray, "hidden treatments"] | None:
        """States x treatments: the exact best values if each visit showed the state, if known.

        A rollout then adds up what each choice loses against these, which has far less noise.
        `terminal_utility` is a number, or with competing events an array of one for each.
        """
        return None

    def default_criteria(self) -> tuple[Criterion, ...]:
        """Those that a study uses unless it is given others."""
        return Discounted(0.9), Average()

    def fit_options(self) -> dict[str, Any]:
        """The options of `lsm.fit` that a study uses unless it is given others."""
        return {}
