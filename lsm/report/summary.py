"""The contents of `summary.json`."""

from dataclasses import asdict
from typing import Any

from lsm import __version__
from lsm.data.visits import ordinary_visits
from lsm.procedures.analysis.nudges import gain_by_odds
from lsm.procedures.analysis.record import ESTIMATES, AnalysisRecord
from lsm.procedures.analysis.survival import breakdown
from lsm.procedures.latent.record import FittedModel
from lsm.report import words
from lsm.report.content import event_counts, fit_of
from lsm.report.page import Extras, tree_of


def summary(result: FittedModel | AnalysisRecord, extras: Extras) -> dict[str, Any]:
    fit = fit_of(result)
    found: dict[str, Any] = {
        "patients": len(result.visits.patients),
        "visits": int(ordinary_visits(result.visits).sum()),
        "states": fit.states,
        "classes": fit.classes,
        "events": event_counts(result.visits),
        "parameters": len(fit.information.observed),
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "bic": fit.bic,
        "state_names": list(fit.state_names),
        "converged": result.converged,
    }
    if isinstance(result, AnalysisRecord):
        found |= {name: asdict(getattr(result, name)) for name in ESTIMATES}
        found |= {"method": result.settings.method, "estimator": result.settings.estimator}
        found |= {"unit": words.value_unit(result), "answer": words.answer(result)}
        if result.visits.schema.events:
            found["breakdown"] = breakdown(result).to_dict("records")
        if result.settings.nudged:
            found["nudge"] = {"odds": result.settings.odds, "changed": words.changed_share(result)}
            found["nudge"]["gain_by_odds"] = gain_by_odds(result).to_dict("records")
        found["imputations"] = len(result.imputations)
        found["overlap"] = {**asdict(result.overlap), "poor": result.overlap.poor}
        if not isinstance(tree := tree_of(result), str):
            found["tree"] = {"text": tree.text(), "agreement": tree.agreement}
            found["tree"] |= {"value": asdict(tree.value), "gain": asdict(tree.gain)}
            found["tree"]["warnings"] = list(tree.warnings)
    if fit.posterior is not None:
        table = fit.posterior.summary()
        found["posterior"] = {
            "largest_r_hat": float(table.r_hat.max()),
            "least_effective_size": float(table.ess.min()),
            "divergences": fit.posterior.divergences,
            "value": extras.posterior_value and asdict(extras.posterior_value),
        }
    notes = {"warnings": list(result.warnings), "notes": [*result.visits.notes, *result.notes]}
    return {
        **found,
        **notes,
        "options": extras.options,
        "command": extras.command,
        "version": __version__,
    }
