"""Fit the latent model to a table of visits."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from lsm import limits
from lsm.compiling import compiled
from lsm.compiling.memory import read_in_place
from lsm.core.chain.dynamics import Dynamics
from lsm.core.chain.filtering import run_filter, weighted
from lsm.core.chain.sharding import shard_panel
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel
from lsm.core.parameters import to_vector
from lsm.data.sites import for_variances
from lsm.data.visits import Visits, last_visits, patient_codes, restricted, values
from lsm.errors import InputError
from lsm.findings import Finding, as_findings
from lsm.precision import in_float64, to_host
from lsm.procedures.latent.advancing import advancing_notes, still_warnings
from lsm.procedures.latent.checks import check_fit
from lsm.procedures.latent.classes import (
    class_warnings,
    largest_first,
    split_starts,
    with_fewer_classes,
)
from lsm.procedures.latent.constraints import held_plane, holding
from lsm.procedures.latent.covariates import carried_notes
from lsm.procedures.latent.estimates import estimates_table, point_estimates
from lsm.procedures.latent.frailty import FIRST_SD, FRAILTY_NOTE, frailty_warnings
from lsm.procedures.latent.histories import check_histories, exact_time_warnings, first_state_notes
from lsm.procedures.latent.maximise import maximise, reweighted, steps_needed
from lsm.procedures.latent.ordering import matched, sorted_order
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.latent.shrunk import maximise_shrunk, shrinkage_notes
from lsm.procedures.latent.starts import starting_models
from lsm.procedures.latent.structure import Structure
from lsm.procedures.pilot import pilot_rows
from lsm.progress import progress_bar, stage
from lsm.provenance import provenance


def fit_structure(
    visits: Visits,
    structure: Structure,
    settings: dict[str, Any],
    progress: bool | None,
    start: LatentModel | None = None,
    devices: int | Sequence[Any] | None = None,
    fewer: FittedModel | None = None,
) -> FittedModel:
    """Fit from data-driven starts, or from `start` alone, keeping its order of states.

    Some starts come from a smaller model's fit. That is made first, unless it is given as `fewer`.
    """
    if start is None and fewer is None and (smaller := with_fewer_classes(structure)):
        count_parameters(visits, structure)  # Refuse too many before the smaller fit.
        fewer = fit_structure(visits, smaller, settings, progress, devices=devices)
    for_variances(visits)
    stage("Choosing starting values", progress)
    whole = read_in_place(structure.panel(visits))
    if len(visits) <= structure.states:
        raise InputError(f"{len(visits)} visits are too few for {structure.states} states.")
    supply = _in_full_form(visits, whole, structure, settings)
    supply = supply if fewer is None else split_starts(fewer, settings["seed"])
    starts = [start or next(supply)]
    _check_size(starts[0], whole, structure)
    if start is None and starts[0].hidden_size > 1:
        starts += islice(supply, settings["restarts"] - 1)
    rows = pilot_rows(patient_codes(visits), settings["seed"]) if len(starts) > 1 else None
    sample = visits if rows is None else replace(visits, table=visits.table.iloc[rows])
    pilot = None if rows is None else structure.blocked_panel(sample)
    panel = (
        structure.blocked_panel(visits, whole)
        if devices is None
        else shard_panel(structure.filled(visits), devices, **structure.panel_options)
    )
    check_histories(visits, structure, starts[0], panel)

    def filtered(model: LatentModel) -> tuple[np.ndarray, float]:
        beliefs, terms = to_host(compiled(run_filter)(model, panel))
        return np.asarray(beliefs[: len(visits)]), float(weighted(terms, whole).sum())

    def relabel(model: LatentModel) -> LatentModel:
        if start is not None:
            return model
        beliefs = filtered(model)[0]
        if model.classes > 1:
            model = largest_first(model, beliefs[last_visits(visits)])
        if visits.schema.state_measure:
            return model
        return model.reorder(_order_by_measure(visits, model, beliefs))

    title = "Compiling and fitting the latent model"
    with progress_bar(title, steps_needed(len(starts)), progress) as advance:
        limit, seed = settings["max_iterations"], settings["seed"]
        search = starts, panel, limit, seed, advance, relabel, pilot
        if structure.shrink:
            maximum = maximise_shrunk(*search, restricted(visits), structure, whole)
        else:
            maximum = maximise(*search)
    if maximum is None:
        raise InputError(
            "The likelihood is not finite at any start. Look for extreme values in the measures, "
            "or for a value that a custom emission gives no density."
        )
    stage("Computing standard errors", progress)
    model, information = maximum.model, maximum.information
    beliefs, total = filtered(model)
    if information.deferred:
        estimates = point_estimates(model, structure, visits.schema)
    else:
        estimates = estimates_table([(model, information)], structure, visits.schema, robust=False)
    joint = Dynamics(model).joint(beliefs)
    warnings, notes = check_fit(maximum, joint, estimates, visits, structure)
    warnings += exact_time_warnings(visits)
    warnings += still_warnings(visits, structure.rate_covariates, structure.advancing)
    warnings += frailty_warnings(model, whole)
    warnings += _swap_warnings(visits, model, beliefs)
    notes += advancing_notes(structure.advancing)
    notes += [FRAILTY_NOTE] * (structure.frailty is not None)
    notes += carried_notes(visits, structure.layout(visits.schema))
    notes += first_state_notes(visits, model)
    notes += shrinkage_notes(information.shrinkage, visits.schema)
    found = restricted(visits), structure, model, information, total, maximum.problem is None
    fit = FittedModel(*found, (), settings, notes=tuple(notes), made_by=provenance())
    return replace(fit, warnings=(*class_warnings(fit, joint, fewer), *warnings, *visits.warnings))


def _in_full_form(
    visits: Visits, panel: Panel, structure: Structure, settings: dict[str, Any]
) -> Iterator[LatentModel]:
    """Starts with any frailty and constraints.

    Those name states, and hidden states have their numbers only once they are fitted. So there the
    one start is the fit without them.
    """

    def frail(model: LatentModel) -> LatentModel:
        if structure.frailty is None:
            return model
        return model.with_frailty(FIRST_SD, structure.frailty_nodes, structure.frailty)

    first = next(supply := starting_models(visits, panel, structure, settings["seed"]))
    plane, starts = held_plane(frail(first), structure, visits.schema), chain([first], supply)
    if not visits.schema.state_measure and (structure.constrained or structure.frailty is not None):
        plain = replace(structure, frailty=None, equal=(), fixed=())
        starts = chain([fit_structure(visits, plain, settings, False).model])
    yield from (holding(frail(start), plane) for start in starts)


def _order_by_measure(visits: Visits, model: LatentModel, beliefs: np.ndarray) -> np.ndarray:
    measure = values(visits, visits.schema.measures[0])
    weights = Dynamics(model).of_states(beliefs)[~np.isnan(measure)]
    levels = measure[~np.isnan(measure)] @ weights / weights.sum(axis=0).clip(1e-300)
    return sorted_order(levels, model.roles)


def _swap_warnings(visits: Visits, model: LatentModel, beliefs: np.ndarray) -> Iterator[Finding]:
    """Constraints and a frailty pin the states' numbers, so the search may swap their meanings."""
    pinned = model.held is not None or not all(model.rates.frail_moves)
    if not pinned or visits.schema.state_measure:
        return
    free = replace(model, held=None, rates=replace(model.rates, frail_moves=()))
    if (np.diff(_order_by_measure(visits, free, beliefs)) < 0).any():
        yield Finding(
            "named-states-swapped",
            f"The states are no longer in order of {visits.schema.measures[0].name!r}, so what is "
            "held, or the frailty, may apply to other states than you meant. Check their means.",
        )


def refit(fit: FittedModel, visits: Visits) -> FittedModel:
    """The same model on like data, such as an imputed copy, with its states in the same order."""
    panel = fit._blocks_of(visits)
    start = reweighted(fit.model, fit.information, panel, np.ones(len(panel.present)))[0]
    found = fit_structure(visits, fit.structure, fit.settings, False, start)
    ours, theirs = (each.joint_beliefs(visits) for each in (found, fit))
    if (moved := matched(found.model, np.tensordot(theirs, ours, (0, 0)))) is not found.model:
        found = fit_structure(visits, fit.structure, fit.settings, False, moved)
    ours, theirs = found.joint_beliefs(visits).sum(axis=1), theirs.sum(axis=1)
    shared = np.minimum(ours, theirs).sum(axis=0) / np.maximum(ours, theirs).sum(axis=0)
    warnings = [
        Finding(
            "imputed-states-differ",
            f"State {state + 1} differs between the imputed data sets, so pooling them is unsafe. "
            "Try fewer states.",
            state=state + 1,
            shared=shared[state],
        )
        for state in np.flatnonzero(shared < 0.5)
    ]
    warnings += [each for each in as_findings(fit.warnings) if each.code == "unsupported-class"]
    return replace(type(fit).of(found), names=fit.names, warnings=(*warnings, *found.warnings))


@in_float64
def count_parameters(visits: Visits, structure: Structure) -> int:
    """With no fit. Too many are refused."""
    one = replace(structure, classes=1)
    model = next(starting_models(visits, panel := one.panel(visits), one, 0))
    if (count := structure.classes) > 1:
        model = LatentModel.from_classes(np.ones(count), [model] * count)
    return _check_size(model, panel, structure) + (structure.frailty is not None)


def _check_size(model: LatentModel, panel: Panel, structure: Structure) -> int:
    count = len(to_vector(model))
    fix = "Use fewer states or measures, --lags 0, --covariance diagonal, or a treatment design."
    limits.check(count, limits.SHRUNK_PARAMETERS, "parameters", fix)
    if not structure.shrink:
        limits.check(count, limits.PARAMETERS, "parameters", f"{fix} Or pool them, with --shrink.")
    cells = sum(int(data.observed.sum()) for data in panel.observations)
    if count >= cells:
        raise InputError(f"{cells:,} measured values cannot fix {count:,} parameters. {fix}")
    return count
