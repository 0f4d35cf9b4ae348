"""Compare numbers of states and of classes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lsm.core.chain.filtering import visit_log_likelihoods
from lsm.core.panel.units import Units
from lsm.data.sites import ignored_by
from lsm.data.visits import Visits
from lsm.errors import check_whole
from lsm.findings import Finding, as_findings
from lsm.procedures.latent.classes import splits_from
from lsm.procedures.latent.fitting import fit_structure
from lsm.procedures.latent.maximise import reweighted
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.latent.structure import Structure
from lsm.progress import progress_bar


def compare_structures(
    visits: Visits,
    plans: Sequence[tuple[Structure, dict[str, Any]]],
    folds: int,
    progress: bool | None,
) -> tuple[pd.DataFrame, list[str]]:
    """The table of `lsm.compare_states`, and its warnings."""
    count = len(visits.patients)
    units = visits.units() or Units(np.arange(count), np.ones(count))
    check_whole("folds", folds, 2, min(sites := len(units.shares), 100))
    fold = np.random.default_rng(plans[0][1]["seed"]).permutation(sites)[units.site] % folds
    rows, held_out, warnings = [], [], list(visits.warnings)
    warnings += ignored_by("The penalties of AIC and BIC take", visits.schema, "Go by held_out.")
    with progress_bar("Comparing numbers of states", len(plans), progress) as advance:
        fit: FittedModel | None = None
        for structure, settings in plans:
            fewer = fit if splits_from(fit, structure) else None
            fit = fit_structure(visits, structure, settings, False, fewer=fewer)
            scores, converged = _held_out(fit, fold)
            held_out.append(scores)
            size = fit.parameter_count
            figures = fit.log_likelihood, fit.aic, fit.bic, scores.sum()
            rows.append(
                (fit.states, structure.classes, size, *figures, fit.converged and converged)
            )
            if not rows[-1][-1]:
                text = f"A fit with {fit._size(' and')} did not converge."
                size_of = {"states": fit.states, "classes": structure.classes}
                warnings.append(Finding("compared-fit-not-converged", text, **size_of))
            # These make spare states look worth having.
            spurious = "outliers", "undeclared-ending"
            warnings += [each for each in as_findings(fit.warnings) if each.code in spurious]
            advance()
    names = ["states", "classes", "parameters", "log_likelihood", "aic", "bic", "held_out"]
    table = pd.DataFrame(rows, columns=[*names, "converged"])
    behind = held_out[table.held_out.argmax()] - np.array(held_out)
    table.insert(7, "behind", behind.sum(axis=1))
    table.insert(8, "behind_se", np.linalg.norm(units.errors(behind.T), axis=0))
    table = table if table.classes.max() > 1 else table.drop(columns="classes")
    return table, list(dict.fromkeys(warnings))


def _held_out(fit: FittedModel, fold: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each patient's log-likelihood under the model that did not see them."""
    panel = fit.panel
    scores, converged = np.zeros(len(fold)), True
    for k in range(fold.max() + 1):
        weights = 1.0 * (fold[panel.patient] != k)
        model, reached = reweighted(fit.model, fit.information, panel, weights)
        terms = np.asarray(visit_log_likelihoods(model, panel))
        scores += (fold == k) * np.bincount(panel.patient, terms, len(fold))
        converged &= reached
    return scores, converged
