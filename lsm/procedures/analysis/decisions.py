"""Check a table's decisions, and hand them to `make_decisions`."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from lsm import limits
from lsm.compiling import compiled
from lsm.compiling.memory import read_in_place
from lsm.core import tuning
from lsm.core.bellman.decisions import Decisions, make_decisions
from lsm.core.panel.sizes import pad
from lsm.core.regime.basis import Basis, has_many_states
from lsm.core.regime.propensity import Propensity, taken
from lsm.core.regime.state import TIME_LEFT, State, at_visits
from lsm.core.regime.utility import Utility, UtilityFunction
from lsm.core.regime.values import count_terms
from lsm.data import formulas
from lsm.data import visits as table
from lsm.data.cells import cell_error
from lsm.data.sites import for_variances
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.findings import Finding
from lsm.precision import to_host
from lsm.procedures.analysis.endings import Endings
from lsm.procedures.analysis.settings import Settings, utility_columns
from lsm.procedures.regimes.states import rows_of


def prepare_decisions(
    visits: Visits,
    endings: Endings,
    states: State,
    settings: Settings,
    basis: Basis,
    outside: State | None,
    warnings: list[str],
) -> tuple[Decisions, Propensity]:
    """With the fitted propensities. `outside` has the states of a reference of other visits."""
    size, mortal = len(states.belief), bool(visits.schema.events)
    gap, event, followed, weight = (pad(each, size) for each in endings[:4])
    terminal = pad(endings.terminal, size)
    given = pad(table.treatment_codes(visits), size, -1)
    if (horizon := settings.criterion.horizon) is not None:
        followed, terminal = (each & (states[TIME_LEFT] > 0) for each in (followed, terminal))
    if mortal:
        given = _continued(visits, given, terminal, followed, warnings)
    decided = (given >= 0) & (followed | terminal)
    utility, known_utility = _utility(settings.utility, visits, states, given, decided, terminal)
    usable, blank = decided if mortal else known_utility, decided & ~known_utility
    if blank.any():
        fate = "predicted from the visits around them" if mortal else "left out"
        warnings.append(
            Finding(
                "blank-utility",
                f"The utility is blank for {blank.sum():,} of {decided.sum():,} transitions, which "
                f"are {fate}. The values are biased unless those outcomes are missing at random. "
                "Compare with an analysis that imputes them.",
                transitions=blank.sum(),
            )
        )
    if callable(settings.basis) and not np.isfinite(at_visits(basis, states)).all():
        raise InputError("The basis is not finite at every visit.")
    possible = _possible(visits, states, given, warnings) if settings.feasible else None
    units = for_variances(visits)
    counts = None if visits.schema.weights is None else pad(table.row_weights(visits), size)
    care = Propensity.fit(states, given, possible, weight=counts)
    known = settings.propensity and _known_propensity(visits, settings.propensity, usable)
    slopes = _count_slopes(basis, states)
    enough = supports_slopes_by_treatment(basis, states, int(usable.sum()))
    sticky = _is_sticky(states, care) if settings.sticky is None else bool(settings.sticky)
    if first_apart := sticky and len(visits.patients) >= tuning.PATIENTS_PER_SLOPE * slopes:
        care = Propensity.fit(states, given, possible, first_apart, counts)
    reference_weight = _reference_weight(settings.reference, visits, outside or states)
    if horizon is not None and outside is None:
        reference_weight = _at_starts(reference_weight, visits, states[TIME_LEFT] == horizon)
    decisions = make_decisions(
        *(states, given, pad(table.patient_codes(visits), size), np.arange(size) < len(visits)),
        patients=len(visits.patients),
        utility=utility,
        criterion=settings.whole_criterion,
        weight=usable * weight,
        basis=basis,
        value_model=settings.value_model,
        sticky=sticky,
        first_apart=first_apart,
        value_degree=settings.value_degree or _degree(basis, states, int(usable.sum())),
        by_treatment=bool(enough and seldom_changes(states.previous, given, usable)),
        propensity=known if isinstance(known, np.ndarray) else care,
        reference=outside,
        reference_weight=reference_weight,
        gap=gap,
        terminal=terminal if mortal else None,
        event=event,
        events=visits.schema.events,
        nudged=settings.policy_kind.follows_care,
        treatments=visits.schema.treatments,
        exact_events=visits.schema.event_times == "exact",
    )
    # Only now, since to `make_decisions` any reference weights mean a mixture of visits.
    starting = settings.reference if isinstance(settings.reference, Visits) else visits
    stands_for = pad(table.row_weights(starting), len(decisions.reference_weight))
    decisions = replace(
        decisions, reference_weight=decisions.reference_weight * stands_for, units=units
    )
    if decisions.timing is not None and mortal and blank.any():
        decisions = replace(decisions, timing=decisions.timing._replace(blank=blank))
    return read_in_place(to_host(decisions)), care


def _count_slopes(basis: Basis, states: State) -> int:
    return count_terms(basis, states) * states.previous.shape[1]


def _most_terms(transitions: int) -> float:
    return min(transitions / tuning.TRANSITIONS_PER_SLOPE, limits.BASIS_FUNCTIONS)


def supports_slopes_by_treatment(basis: Basis, states: State, transitions: int) -> bool:
    return _count_slopes(basis, states) <= _most_terms(transitions)


def _degree(basis: Basis, states: State, transitions: int) -> int:
    """The richest that the data support. Too rich a value model flatters a regime."""
    squared, cubed = (count_terms(basis, states, degree) for degree in (2, 3))
    most = _most_terms(transitions)
    if states.hidden.shape[1] == 1 or has_many_states(states) or squared > most:
        return 1
    return 3 if cubed <= min(transitions**tuning.SIEVE_POWER, most) else 2


def _continued(
    visits: Visits,
    given: np.ndarray,
    terminal: np.ndarray,
    followed: np.ndarray,
    warnings: list[str],
) -> np.ndarray:
    """A blank is likelier just before an event, so leaving it out would bias the survival."""
    previous = pad(table.previous_treatments(visits), len(given), -1)
    blank = (given < 0) & (terminal | followed)
    if count := int((blank & (previous >= 0)).sum()):
        warnings.append(
            Finding(
                "treatment-carried-forward",
                f"The treatment is blank at {count:,} visits, where the last known one is taken to "
                "have been chosen again, so that no terminal event is lost. Fill them in if it was "
                "not.",
                visits=count,
            )
        )
    if (lost := blank & terminal & (previous < 0)).any():
        warnings.append(
            Finding(
                "event-without-treatment",
                f"No treatment is known before the terminal events that follow rows "
                f"{rows_of(visits, lost)}, so the values leave them out. Fill in those treatments.",
                events=lost.sum(),
            )
        )
    return np.where(blank, previous, given)


def _utility(
    rule: str | UtilityFunction,
    visits: Visits,
    states: State,
    given: np.ndarray,
    decided: np.ndarray,
    terminal: np.ndarray,
) -> tuple[Utility, np.ndarray]:
    """The utility, and which of the `decided` visits have one."""
    size, function = len(states.belief), rule
    if isinstance(function, str):
        function, columns = formulas.bind(function, visits, states.belief.shape[1])
        leaves = [leaf for leaf in function.program.leaves() if leaf.kind == "column"]
        reads = [(leaf.value, -leaf.at_next_visit) for leaf in leaves]
    else:
        columns = {name: table.numbers(visits, name) for name in utility_columns(rule, visits)}
        columns |= {v.name: table.values(visits, v) for v in visits.schema.variables}
        reads = [(name, shift) for name in columns for shift in (0, -1)]
    columns = {name: pad(values, size) for name, values in columns.items()}
    utility = Utility(function, columns, np.maximum(given, 0), rows := np.arange(size))
    values = np.asarray(compiled(Utility.__call__)(utility, states))
    void = terminal & bool(terminal.any() and utility.reads_next(states))
    usable = decided & ~void & np.isfinite(values)
    # A blank input explains a blank result; nothing explains an infinite one.
    blank = np.isnan([np.zeros(size), *(np.roll(columns[name], by) for name, by in reads)]).any(0)
    if (undefined := decided & ~void & ~usable & (np.isinf(values) | ~blank)).any():
        raise InputError(
            f"The utility is infinite or undefined at rows {rows_of(visits, undefined)}. Look for "
            "a division by zero, or a log or root of a number that is not positive."
        )
    if not usable.any():
        raise InputError("No visit has a known treatment, a later visit and a utility.")
    return replace(utility, rows=np.where(usable, rows, usable.argmax())), usable | decided & void


def seldom_changes(previous: np.ndarray, treatment: np.ndarray, used: np.ndarray) -> bool:
    stays = taken(previous, treatment)[used & previous.any(axis=1)]
    return bool(stays.sum() > (1 - tuning.FREQUENT_CHANGE) * len(stays))


def _is_sticky(states: State, care: Propensity) -> bool:
    """A likelihood-ratio test of whether the previous treatment drives the next."""
    count = states.previous.shape[1]
    forgotten = states.replace(previous=states.previous @ np.full((count, count), 1 / count))
    possible = care.possible if care.restricted else None
    reduced = Propensity.fit(forgotten, care.treatment, possible, weight=care.weight)
    statistic = 2 * (reduced.loss(forgotten) - care.loss(states))
    return bool(statistic > scipy.special.chdtri((count - 1) ** 2, tuning.STICKY_P_VALUE))


def _possible(visits: Visits, states: State, given: np.ndarray, warnings: list[str]) -> np.ndarray:
    """What current care can give: the feasible treatments, and any that it gave regardless."""
    possible = np.array(states.feasible)
    for code, label in enumerate(visits.schema.treatments):
        if count := int(((given == code) & ~possible[:, code]).sum()):
            possible[:, code] = True
            warnings.append(
                Finding(
                    "infeasible-treatment-given",
                    f"Treatment {label!r} was given at {count:,} visits where it is not feasible. "
                    "They count towards current care, but no regime follows them. Check the "
                    "condition.",
                    treatment=str(label),
                    visits=count,
                )
            )
    return possible


def _known_propensity(visits: Visits, name: str, usable: np.ndarray) -> np.ndarray:
    column = visits.table[table.column_name(visits, name, " to use as the propensity")]
    values = table.numbers(visits, name)
    if (bad := usable[: len(visits)] & ~((values > 0) & (values <= 1))).any():
        problem = "is not a probability above 0. Give the probability of the treatment received."
        raise cell_error(column, bad, problem)
    return pad(values, len(usable))


def _at_starts(weight: np.ndarray | None, visits: Visits, starts: np.ndarray) -> np.ndarray | None:
    """The reference under a horizon: the first visits that have all of it left."""
    first = pad(table.first_visits(visits), len(starts))
    if weight is None and starts[first].all():
        return None
    if weight is not None and (weight[~first].any() or not weight[starts].any()):
        raise InputError(
            "A horizon runs from each patient's first visit, so the reference must pick several "
            "first visits and no later one. Add a condition on the time to it."
        )
    return 1.0 * (first if weight is None else weight) * starts


def _reference_weight(choice: str | Visits, visits: Visits, states: State) -> Any:
    if choice == "first":
        return None
    if isinstance(choice, Visits) or choice == "all":
        return pad(np.ones(len(visits if choice == "all" else choice)), len(states.belief))
    formulas.require_known_at_decision(choice, visits)
    weights = formulas.evaluate(choice, visits, np.asarray(states.belief))
    if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        raise InputError(
            f"The reference {choice!r} must give every visit a weight of 0 or more, with none "
            "blank and at least one above 0."
        )
    return pad(weights, len(states.belief))
