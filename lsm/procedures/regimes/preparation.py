"""Check a table's decisions, and assemble them for the Bellman equations."""

from typing import Any

import numpy as np
from scipy import special

from lsm.compiling import compiled
from lsm.core.bellman.decisions import Decisions
from lsm.core.bellman.solver import AbstractValueModel
from lsm.core.panel.sizes import pad
from lsm.core.regime.basis import Basis
from lsm.core.regime.propensity import Propensity
from lsm.core.regime.state import State
from lsm.core.regime.utility import UtilityFunction, make_utility
from lsm.core.regime.values import ValueFeatures
from lsm.core.regime.weights import gap_weights
from lsm.data import visits as table
from lsm.data.cells import cell_error
from lsm.data.names import find_column
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.precision import to_host
from lsm.procedures.regimes.rules import at_decision

_RARE = 0.01
_STICKY_P_VALUE = 1e-4


def prepare_decisions(
    visits: Visits,
    states: State,
    *,
    utility: str | UtilityFunction,
    discount: float,
    basis: Basis,
    own_basis: bool,
    value_model: AbstractValueModel | None,
    propensity: str | None,
    reference: str | tuple[State, int],
    weighting: str,
    sticky: bool | None,
    warnings: list[str],
) -> Decisions:
    """`reference` is `first`, `all`, an expression for weights, or states and how many are real."""
    size = len(states.belief)
    given = pad(table.treatment_codes(visits), size, -1)
    first = pad(table.first_visits(visits), size)
    decided = (given >= 0) & pad(~table.last_visits(visits), size)
    scored, usable = make_utility(utility, visits, states, decided)
    if blank := int((decided & ~usable).sum()):
        warnings.append(
            f"The utility is blank for {blank:,} of {int(decided.sum()):,} transitions, which are "
            "left out. The values are biased if those outcomes are not missing at random."
        )
    treatment = np.maximum(given, 0)
    weight = usable * pad(gap_weights(visits) if weighting == "gap" else np.ones(len(visits)), size)
    possible = _possible_treatments(visits, states, given, warnings)
    recorded: Any = treatment, (given >= 0).astype(float), possible
    assignment, loss = to_host(Propensity.fit(states, *recorded))
    if sticky is None:
        sticky = _is_sticky(states, recorded, float(loss))
    opening = np.bincount(treatment[first & (given >= 0)], minlength=possible.shape[1]) + 1e-9
    first_treatments = opening / opening.sum() if sticky else None
    features = value_model or ValueFeatures.learn(
        basis, states, usable, first_treatments, own_basis
    )
    if propensity is None:
        rare = np.asarray(compiled(Propensity.log_probabilities)(assignment, states)) < np.log(
            _RARE
        )
    else:
        assignment = _known_propensity(visits, propensity, usable, possible)
        # The other treatments share what the known propensity leaves.
        rare = (treatment[:, None] != np.arange(possible.shape[1])) & (1 - assignment < _RARE)[
            :, None
        ]
    arrays: dict[str, Any] = {
        "treatment": treatment,
        "patient": pad(table.patient_codes(visits), size),
        "weight": weight,
        "rare": rare,
        "discount": np.asarray(float(discount)),
        **_reference(reference, visits, states),
    }
    return Decisions(
        states,
        utility=scored,
        propensity=assignment,
        sticky=bool(sticky),
        value_model=features,
        patients=len(visits.patients),
        **arrays,
    )


def _is_sticky(states: State, recorded: Any, loss: float) -> bool:
    """A likelihood-ratio test of whether the previous treatment drives the next.

    If it does, the value model must see it. If not, seeing it doubles the value's variance, and
    the search chases the noise.
    """
    forgotten = np.broadcast_to(
        np.mean(states.previous, axis=1, keepdims=True), states.previous.shape
    )
    _, reduced = Propensity.fit(states.replace(previous=forgotten), *recorded)
    freedom = (states.previous.shape[1] - 1) ** 2
    return bool(2 * (float(reduced) - loss) > special.chdtri(freedom, _STICKY_P_VALUE))


def _possible_treatments(
    visits: Visits, states: State, given: np.ndarray, warnings: list[str]
) -> np.ndarray:
    """What current care can give: the feasible treatments, and any that it gave regardless."""
    possible = np.array(states.feasible)
    for code, label in enumerate(visits.schema.treatments):
        if count := int(((given == code) & ~possible[:, code]).sum()):
            possible[:, code] = True
            warnings.append(
                f"Treatment {label!r} was given at {count:,} visits where it is not feasible. "
                "They count towards current care, but no regime follows them."
            )
    return possible


def _known_propensity(visits: Visits, name: str, usable: np.ndarray, possible: np.ndarray) -> Any:
    column = visits.table[find_column(name, visits.table, " to use as the propensity")]
    values, usable = table.numbers(visits, name), usable[: len(visits)]
    if (bad := usable & ~((values > 0) & (values <= 1))).any():
        problem = "is not a probability above 0. Give the probability of the treatment received."
        raise cell_error(column, bad, problem)
    return pad(np.where(usable, values, 1), len(possible), 1)


def _reference(choice: str | tuple[State, int], visits: Visits, states: State) -> dict[str, Any]:
    if not isinstance(choice, str):
        outside, real = choice
        return {"reference": outside, "reference_weight": pad(np.ones(real), len(outside.belief))}
    if choice in ("first", "all"):
        weights = (table.first_visits(visits) | (choice == "all")).astype(float)
    else:
        weights = at_decision(choice, visits, np.asarray(states.belief))
        if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
            raise InputError(
                f"The reference {choice!r} must give every visit a weight of 0 or more, with none "
                "blank and at least one above 0."
            )
    return {"reference": None, "reference_weight": pad(weights, len(states.belief))}
