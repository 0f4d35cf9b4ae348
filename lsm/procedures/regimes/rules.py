"""What users write about decisions: feasible sets, and regimes of their own."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import numpy as np

from lsm.core.regime.basis import expand
from lsm.core.regime.state import State
from lsm.data import formulas
from lsm.data.cells import Label
from lsm.data.expressions import parse
from lsm.data.visits import Visits
from lsm.errors import InputError, listing

# One treatment; conditions for treatments, tried in order; or a JAX function of a state.
Regime: TypeAlias = Label | Mapping[Any, str | bool] | Callable[[State], Any]


def at_decision(source: str, visits: Visits, belief: np.ndarray) -> np.ndarray:
    """An expression that may use only what is known before the treatment is chosen."""
    looks_ahead = any(leaf.at_next_visit for leaf in parse(source).leaves())
    if looks_ahead or visits.schema.treatment in formulas.columns_read(source, visits):
        raise InputError(
            f"{source!r} must be known before a treatment is chosen, so it cannot use the "
            "treatment or the next visit."
        )
    formula = formulas.bind(source, visits, belief.shape[1])
    return formula(belief[: len(visits)], None, np)


def feasible_sets(
    conditions: Mapping[Any, str], visits: Visits, belief: np.ndarray, warnings: list[str]
) -> np.ndarray:
    """Visits x treatments. A treatment with no condition is always feasible."""
    feasible = np.ones((len(visits), len(visits.schema.treatments)), bool)
    for label, source in conditions.items():
        holds = at_decision(source, visits, belief)
        feasible[:, visits.schema.treatment_index(label)] &= np.abs(holds) > 0
        if blank := int(np.isnan(holds).sum()):
            warnings.append(
                f"{source!r} is blank at {blank:,} visits, where treatment {label!r} counts as "
                "not feasible."
            )
    if not feasible.any(axis=1).all():
        rows = listing(sorted(visits.table.index[~feasible.any(axis=1)].tolist()), 5)
        raise InputError(f"No treatment is feasible at rows {rows}. Loosen a condition.")
    return feasible


def regime_probabilities(
    regime: Regime, visits: Visits, states: State, known: Collection[str]
) -> np.ndarray:
    """The regime's probabilities within the feasible sets. Rules may read the `known` columns."""
    feasible = np.asarray(states.feasible)[: len(visits)]
    if callable(regime):
        wanted = _from_function(regime, states)[: len(visits)] * feasible
    else:
        wanted = np.zeros(feasible.shape)
        for label, rule in regime.items() if isinstance(regime, Mapping) else [(regime, True)]:
            source = str(rule) if isinstance(rule, bool) else rule
            applies = np.abs(at_decision(source, visits, np.asarray(states.belief))) > 0
            if unknown := formulas.columns_read(source, visits) - set(known):
                raise InputError(
                    f"The rule {source!r} reads {listing(sorted(unknown))}, which may not be known "
                    "at the decision. If it is, name it as a covariate."
                )
            index = visits.schema.treatment_index(label)
            wanted[applies & feasible[:, index] & ~wanted.any(axis=1), index] = 1
    wanted = np.where(feasible.sum(axis=1, keepdims=True) == 1, feasible, wanted)
    if (undecided := ~wanted.any(axis=1)).any():
        rows = listing(sorted(visits.table.index[undecided].tolist()), 5)
        raise InputError(
            f"The regime gives no feasible treatment at rows {rows}. "
            "End it with a treatment whose condition is True."
        )
    return wanted / wanted.sum(axis=1, keepdims=True)


def _from_function(function: Callable[[State], Any], states: State) -> np.ndarray:
    result, count = np.asarray(expand(function, states)), states.feasible.shape[1]
    if result.ndim == 1 and result.dtype.kind in "biu" and np.isin(result, range(count)).all():
        return np.eye(count)[result.astype(int)]
    if result.shape[1:] == (count,) and (result >= 0).all() and np.allclose(result.sum(axis=1), 1):
        return result.astype(float)
    raise InputError(
        f"A regime function must return a treatment's position (a whole number from 0 to "
        f"{count - 1}), or {count} probabilities that sum to one."
    )
