"""Translate what users write as a regime, and check its choices."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lsm.compiling import compiled
from lsm.core.arrays import namespace
from lsm.core.panel.sizes import pad
from lsm.core.regime.nudge import Nudge
from lsm.core.regime.policies import AbstractPolicy, MixedPolicy
from lsm.core.regime.regimes import (
    AbstractRegime,
    FunctionRegime,
    PolicyRegime,
    RuleRegime,
    within_feasible,
)
from lsm.core.regime.state import State, at_visits
from lsm.data import formulas
from lsm.data.visits import Visits
from lsm.errors import InputError, listing
from lsm.precision import in_float64
from lsm.procedures.regimes.origin import origin_of
from lsm.procedures.regimes.states import rows_of
from lsm.schema.labels import Label

# One treatment; an expression that gives one; conditions for treatments, tried in order; a JAX
# function of a state; or a policy.
Regime: TypeAlias = Label | Mapping[Any, str | bool] | Callable[[State], Any] | AbstractPolicy


def is_stochastic(policy: AbstractPolicy, default: bool) -> bool:
    """As it was learned, or if it was not, the `default`."""
    origin = origin_of(policy)
    return isinstance(policy, Nudge | MixedPolicy) or (
        default if origin is None else origin.stochastic
    )


def _rules(regime: Regime) -> list[tuple[Any, str]]:
    if isinstance(regime, AbstractPolicy) or callable(regime):
        return []
    rules = regime.items() if isinstance(regime, Mapping) else [(regime, True)]
    return [(label, str(rule) if isinstance(rule, bool) else rule) for label, rule in rules]


def reads_history(regime: Regime, visits: Visits) -> bool:
    """Whether it needs more of the past than a state holds."""
    sources = [regime] if formulas.is_rule(regime, visits) else [s for _, s in _rules(regime)]
    recalled = (formulas.columns_recalled(str(each), visits) for each in sources)
    return any(each - {visits.schema.treatment} for each in recalled)


def translate(
    regime: Regime | AbstractRegime,
    visits: Visits,
    states: int,
    stochastic: bool,
    bind: Callable[..., Any] = formulas.for_simulation,
) -> AbstractRegime:
    """`stochastic` is for a policy that no analysis has learned."""
    if isinstance(regime, AbstractRegime):
        return regime
    if isinstance(regime, AbstractPolicy):
        return PolicyRegime(regime, np.asarray(is_stochastic(regime, stochastic)))
    if callable(regime):
        return FunctionRegime(regime)
    if formulas.is_rule(regime, visits):
        conditions = tuple(bind(regime, visits, states, each) for each in visits.schema.treatments)
        return RuleRegime(tuple(map(np.asarray, range(len(conditions)))), conditions)
    rules = _rules(regime)
    positions = tuple(np.asarray(visits.schema.treatment_index(label)) for label, _ in rules)
    return RuleRegime(positions, tuple(bind(source, visits, states) for _, source in rules))


class Choices(NamedTuple):
    """A regime's probabilities at each visit, or None if it fails a check on their shape."""

    chances: Any
    undecided: Any = False  # The visits at which it wants no feasible treatment.
    scored: Any = True  # Whether a policy has a finite score for each treatment.
    lawful: Any = True  # Whether what it wants is a distribution over the treatments.


def choices(regime: AbstractRegime, states: State) -> Choices:
    xp, shape, scored = namespace(regime, states), states.feasible.shape, True
    if isinstance(regime, PolicyRegime):
        if (scores := at_visits(regime.policy.scores, states)).shape != shape:
            return Choices(None, scored=False)
        scored = xp.isfinite(scores).all()
    if (wanted := xp.asarray(regime.wanted(states), float)).shape != shape:
        return Choices(None, lawful=False)
    chances = within_feasible(wanted, states.feasible)
    lawful = (wanted >= 0).all() & xp.allclose(wanted.sum(axis=1), 1)
    return Choices(chances, ~chances.any(axis=1), scored, lawful)


@in_float64
def regime_probabilities(
    regime: Regime, visits: Visits, states: State, known: Collection[str], stochastic: bool
) -> np.ndarray:
    """At every visit, padded like the states. Rules read the `known` columns, as recorded."""
    size, count = states.feasible.shape
    columns = dict(states.columns)

    def bind(source: str, visits: Visits, beliefs: int, gives: Label | None = None) -> Any:
        formulas.require_known_at_decision(source, visits)
        if unknown := formulas.columns_read(source, visits, past=False) - set(known):
            raise InputError(
                f"The rule {source!r} reads {listing(sorted(unknown))}, which may not be known "
                "at the decision. If it is, name it as a covariate."
            )
        expression, recorded = formulas.bind(source, visits, beliefs, gives)
        columns.update({name: pad(values, size) for name, values in recorded.items()})
        return expression

    translated = translate(regime, visits, states.belief.shape[1], stochastic, bind)
    if isinstance(translated, RuleRegime):  # NumPy is quicker than compiling each new rule.
        found = choices(translated, states.replace(columns=columns))
    else:
        found = compiled(choices)(translated, states)
    if not np.asarray(found.scored):
        raise InputError("A policy must give one finite score to each treatment at every visit.")
    if not (np.asarray(found.lawful) or _rules(regime)):
        raise InputError(
            f"A regime function must return a treatment's position (a whole number from 0 to "
            f"{count - 1}), or {count} probabilities that sum to one."
        )
    if (undecided := np.asarray(found.undecided)[: len(visits)]).any():
        fix = "End it with a treatment whose condition is True."
        if formulas.is_rule(regime, visits):
            fix = "Say what it gives there. A first visit has elapsed == 0, and nothing previous."
        raise InputError(
            f"The regime gives no feasible treatment at rows {rows_of(visits, undecided)}. {fix}"
        )
    return np.asarray(found.chances)
