"""Fit the latent model to a table of visits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from lsm import limits
from lsm.api.fit import Fit
from lsm.core.chain.filtering import run_filter
from lsm.core.chain.sharding import shard_panel
from lsm.core.model.emissions import AbstractEmission
from lsm.core.model.latent import LatentModel
from lsm.core.parameters import to_vector
from lsm.data.panel import Panel
from lsm.data.visits import Visits, patient_codes, require_visits, restricted, values
from lsm.errors import InputError, check_whole, emit, with_defaults
from lsm.precision import in_float64, to_host
from lsm.procedures.latent.checks import check_fit
from lsm.procedures.latent.estimates import estimates_table
from lsm.procedures.latent.maximise import maximise, reweighted, steps_needed
from lsm.procedures.latent.ordering import matching_order, sorted_order
from lsm.procedures.latent.starts import starting_models
from lsm.procedures.latent.structure import Structure, make_structure
from lsm.progress import progress_bar

_PILOT_VISITS, _PILOT_PATIENTS = 50_000, 100
_SEARCH = {"restarts": (1, 1000), "max_iterations": (1, 10**6), "seed": (0, limits.SEED)}


@in_float64
def fit(
    visits: Visits,
    states: int,
    *,
    lags: int = 1,
    covariance: str = "full",
    centre: bool = False,
    transitions: Any = "all",
    rate_covariates: Sequence[str] = (),
    treatment_design: pd.DataFrame | None = None,
    emissions: Mapping[str, type[AbstractEmission]] | None = None,
    restarts: int = 8,
    max_iterations: int = 2000,
    seed: int = 0,
    devices: int | Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a continuous-time hidden Markov model by maximum likelihood.

    Args:
        states: The number of hidden states (K).
        lags: 1 to regress the Gaussian measures on their previous values, or 0.
        covariance: `full` or `diagonal`, for the Gaussian measures in each state.
        centre: Measure lagged values from their mean, not from zero.
        transitions: The allowed moves: `all`, `adjacent`, `forward`, a list such as `"1>2, 2>1"`,
            or a matrix that is zero where a move cannot happen.
        rate_covariates: Baseline covariates that multiply the rates.
        treatment_design: A row for each treatment, and a column for each additive effect on the
            log rates. By default every treatment has rates of its own.
        emissions: Your own family for any measure, by column name.
        restarts: The number of starting points.
        max_iterations: The most evaluations of the likelihood from one start.
        devices: Share the patients among these JAX devices, or among this many.
        progress: Show a progress bar. By default, only in a terminal or a notebook.
    """
    structure, settings = plan_fit(
        visits,
        states=states,
        lags=lags,
        covariance=covariance,
        centre=centre,
        transitions=transitions,
        rate_covariates=rate_covariates,
        treatment_design=treatment_design,
        emissions=emissions,
        restarts=restarts,
        max_iterations=max_iterations,
        seed=seed,
    )
    result = fit_structure(visits, structure, settings, progress, devices=devices)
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


def fit_structure(
    visits: Visits,
    structure: Structure,
    settings: dict[str, Any],
    progress: bool | None,
    start: LatentModel | None = None,
    devices: int | Sequence[Any] | None = None,
) -> Fit:
    """Fit from data-driven starts, or from `start` alone, keeping its order of states."""
    panel: Any = structure.panel(visits)
    if len(visits) <= structure.states:
        raise InputError(f"{len(visits)} visits are too few for {structure.states} states.")
    supply = starting_models(visits, panel, structure, settings["seed"])
    starts = [start or next(supply)]
    _check_size(starts[0], panel)
    if start is None and structure.states > 1:
        starts += islice(supply, settings["restarts"] - 1)
    pilot = _pilot(visits, structure, settings["seed"]) if len(starts) > 1 else None
    if devices is not None:
        layout = {"blocks": structure.blocks, "rate_covariates": structure.rate_covariates}
        panel = shard_panel(visits, devices, **layout)

    def filtered(model: LatentModel) -> tuple[np.ndarray, float]:
        beliefs, terms = to_host(run_filter(model, panel))
        return np.asarray(beliefs[: len(visits)]), float(terms.sum())

    def relabel(model: LatentModel) -> LatentModel:
        if start is not None:
            return model
        measure = values(visits, visits.schema.measures[0])
        weights = filtered(model)[0][~np.isnan(measure)]
        levels = measure[~np.isnan(measure)] @ weights / weights.sum(axis=0)
        return model.reorder(sorted_order(levels, structure.allowed))

    with progress_bar("Fitting the latent model", steps_needed(len(starts)), progress) as advance:
        limit, seed = settings["max_iterations"], settings["seed"]
        maximum = maximise(starts, panel, limit, seed, advance, relabel, pilot)
    if maximum is None:
        raise InputError(
            "The likelihood is not finite at any start. Look for extreme values in the measures, "
            "or for a value that a custom emission gives no density."
        )
    model, information = maximum.model, maximum.information
    beliefs, total = filtered(model)
    estimates = estimates_table([(model, information)], structure, visits.schema, robust=False)
    warnings, notes = check_fit(maximum, beliefs, estimates, visits, structure)
    found = restricted(visits), structure, model, information, total, maximum.problem is None
    return Fit(*found, (*warnings, *visits.warnings), settings, notes=tuple(notes))


def _pilot(visits: Visits, structure: Structure, seed: int) -> Panel | None:
    """A sample of the patients of a large cohort, which is enough to tell the starts apart."""
    codes = patient_codes(visits)
    if len(visits) < 4 * _PILOT_VISITS:
        return None
    chosen = np.random.default_rng(seed).random(codes[-1] + 1) < _PILOT_VISITS / len(visits)
    if chosen.sum() < _PILOT_PATIENTS:
        return None
    return structure.panel(replace(visits, table=visits.table[chosen[codes]]))


def refit(fit: Fit, visits: Visits) -> Fit:
    """The same model on like data, such as an imputed copy, with its states in the same order."""
    panel, allowed = fit.structure.panel(visits), fit.structure.allowed
    start = reweighted(fit.model, fit.information, panel, np.ones(len(panel.present)))[0]
    found = fit_structure(visits, fit.structure, fit.settings, False, start)
    ours, theirs = (np.asarray(run_filter(f.model, panel)[0])[: len(visits)] for f in (found, fit))
    order = matching_order(ours, theirs)
    if (np.diff(order) < 0).any() and np.array_equal(allowed[np.ix_(order, order)], allowed):
        ours = ours[:, order]
        found = fit_structure(
            visits, fit.structure, fit.settings, False, found.model.reorder(order)
        )
    shared = np.minimum(ours, theirs).sum(axis=0) / np.maximum(ours, theirs).sum(axis=0)
    warnings = [
        f"State {state + 1} differs between the imputed data sets, so pooling them is unsafe. "
        "Try fewer states."
        for state in np.flatnonzero(shared < 0.5)
    ]
    return replace(found, names=fit.names, warnings=(*warnings, *found.warnings))


def _check_size(model: LatentModel, panel: Panel) -> None:
    count = len(to_vector(model))
    fix = "Use fewer states or measures, --lags 0, --covariance diagonal, or a treatment design."
    limits.check(count, limits.PARAMETERS, "parameters", fix)
    cells = sum(int(data.observed.sum()) for data in panel.observations)
    if count >= cells:
        raise InputError(f"{cells:,} measured values cannot fix {count:,} parameters. {fix}")
