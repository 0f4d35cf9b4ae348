"""`lsm.fit` and `lsm.compare_states`: their options, checked and handed to the procedures."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from lsm import limits
from lsm.api.fit import Fit
from lsm.core.model.emissions import AbstractEmission
from lsm.data.visits import Visits, require_visits
from lsm.errors import InputError, check_whole, emit, with_defaults
from lsm.precision import in_float64
from lsm.procedures.latent.covariates import as_list
from lsm.procedures.latent.fitting import fit_structure
from lsm.procedures.latent.frailty import NODES
from lsm.procedures.latent.selection import compare_structures
from lsm.procedures.latent.structure import Structure, make_structure, usable_visits

_SEARCH = {"restarts": (1, 1000), "max_iterations": (1, 10**6), "seed": (0, limits.SEED)}


@in_float64
def fit(
    visits: Visits,
    states: int,
    *,
    classes: int = 1,
    lags: int = 1,
    covariance: str = "full",
    centre: bool = False,
    transitions: Any = "all",
    errors: Any = "adjacent",
    rate_covariates: Sequence[str] = (),
    rate_changes: Sequence[Any] = (),
    emission_covariates: Sequence[str] = (),
    initial_covariates: Sequence[str] = (),
    treatment_design: pd.DataFrame | None = None,
    treatment_shift: bool = False,
    shrink: bool = False,
    care_sees_state: bool = False,
    advancing: Sequence[str] | Mapping[str, float] = (),
    frailty: bool | str = False,
    frailty_nodes: int = NODES,
    equal: Sequence[str] = (),
    fixed: Mapping[str, float] | None = None,
    emissions: Mapping[str, type[AbstractEmission]] | None = None,
    restarts: int = 8,
    max_iterations: int = 2000,
    seed: int = 0,
    devices: int | Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a continuous-time hidden Markov model by maximum likelihood.

    Args:
        states: The number of living states (K). A recorded state fixes it at its levels.
        classes: The number of hidden classes. A patient stays in one for good, and each has its own
            rates and treatment effects. They are numbered from 1, the largest first.
        lags: 1 to regress the Gaussian and bounded measures on their previous values, or 0.
        covariance: `full` or `diagonal`, for the Gaussian and bounded measures in each state.
        centre: Measure lagged values from their mean, not from zero.
        transitions: The allowed moves: `all`, `adjacent`, `forward`, a list such as `"1>2, 2>1"`,
            or a matrix that is zero where a move cannot happen. Every state may lead to a terminal
            event, unless the list has a move to that event, such as `"3>died"`.
        errors: The possible errors of a misclassified state, as true>recorded, in the same forms.
        rate_covariates: Covariates that multiply the rates. A visit's value holds through the gap
            that follows, and a blank takes the last value. `"z: 1>2,2>3"` confines `z`.
            A patient with no value at all of some covariate is left out, with a warning.
            After a tilde comes a formula in R's notation, such as `"~ ns(age, 3) * sex"`.
        rate_changes: Times from which the rates take new values, also in the middle of a gap.
        emission_covariates: Covariates that shift each measure's mean on its link scale, by state.
            `"x: w"` confines `w` to the measure `x`.
        initial_covariates: Covariates of a multinomial logit for the first state and the class.
        treatment_design: A row for each treatment, and a column for each additive effect on the
            log rates. By default every treatment has rates of its own.
        treatment_shift: Let the treatment in force, given at the visit before, shift each measure
            on its link scale, whatever the state. A first visit has no shift.
        shrink: Pool in part, by amounts that the data choose: the treatments' rates towards common
            ones, the states' covariances towards a common one, and rare moves towards zero.
        care_sees_state: Add a model of care: a multinomial logit in the record, the belief, the
            previous treatment and the hidden state. Each treatment given is then evidence of the
            state. Its likelihood has the treatments too, so it compares only with others like it.
        advancing: Rate covariates that rise with time, as age does: within gaps, in tables and in
            plans. The data show the pace, or `{"age": 1 / 12}` gives the rise in a unit of time.
        frailty: Each patient adds a normal effect of their own to the log rates: to all of them
            with True, or to those of a list such as `"1>2, 2>died"`.
        frailty_nodes: The odd number of points at which the frailty is integrated.
        equal: Parameters to hold equal, such as `"rate 1>2 = rate 2>3"`, or all those of one name,
            such as `"sd of x"`.
        fixed: Values at which to hold parameters, such as `{"rate_ratio of age 2>1": 1}`.
        emissions: Your own family for any measure, by column name.
        restarts: The number of starting points.
        max_iterations: The most evaluations of the likelihood from one start.
        devices: Share the patients among these JAX devices, or among this many.
        progress: Show a progress bar. By default, only in a terminal or a notebook.
    """
    structure, settings = plan_fit(
        visits,
        states=states,
        classes=classes,
        lags=lags,
        covariance=covariance,
        centre=centre,
        transitions=transitions,
        errors=errors,
        rate_covariates=rate_covariates,
        rate_changes=rate_changes,
        emission_covariates=emission_covariates,
        initial_covariates=initial_covariates,
        treatment_design=treatment_design,
        treatment_shift=treatment_shift,
        shrink=shrink,
        care_sees_state=care_sees_state,
        advancing=advancing,
        frailty=frailty,
        frailty_nodes=frailty_nodes,
        equal=equal,
        fixed=fixed,
        emissions=emissions,
        restarts=restarts,
        max_iterations=max_iterations,
        seed=seed,
    )
    visits = usable_visits(visits, structure)
    result = Fit.of(fit_structure(visits, structure, settings, progress, devices=devices))
    emit(result.warnings)
    return result


def plan_fit(visits: Visits, **chosen: Any) -> tuple[Structure, dict[str, Any]]:
    """Check the options of `fit`, and split them into the model's structure and the search's."""
    require_visits(visits)
    options = with_defaults(fit, chosen, "visits", "progress", "devices")
    settings = {}
    for name, (least, most) in _SEARCH.items():
        check_whole(name, options[name], least, most)
        settings[name] = int(options.pop(name))
    options["emissions"] = options["emissions"] or {}
    return make_structure(visits, **options), settings


@in_float64
def compare_states(
    visits: Visits,
    states: Iterable[int],
    *,
    classes: int | Iterable[int] = 1,
    folds: int = 5,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """AIC, BIC and the held-out log-likelihood, for each number of states and of classes.

    Lower AIC and BIC are better, and a higher `held_out`. `behind` is how far that falls short of
    the best, and `behind_se` its standard error over patients. Prefer fewer states when `behind`
    is within about two such errors.

    Args:
        classes: The numbers of hidden classes. With any above 1, the table has that column too.
        folds: Each fold of patients is scored by a model fitted to the others.
        options: For `lsm.fit`.
    """
    counts = list(dict.fromkeys(states)) if isinstance(states, Iterable) else []
    if not counts:
        raise InputError("states must list the numbers to compare, such as range(1, 6).")
    if not (kinds := list(dict.fromkeys(as_list(classes)))):
        raise InputError("classes must list the numbers to compare, such as range(1, 4).")
    plans = [plan_fit(visits, states=k, classes=c, **options) for k in counts for c in kinds]
    table, warnings = compare_structures(usable_visits(visits, plans[0][0]), plans, folds, progress)
    emit(warnings)
    return table
