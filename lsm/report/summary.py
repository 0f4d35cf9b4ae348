"""The contents of `summary.json`."""

from dataclasses import asdict
from typing import Any

from lsm import __version__
from lsm.analysis.result import Analysis
from lsm.latent.fitted import Fit

ESTIMATES = ("value", "observed_value", "gain", "optimal_value")


def summary(fit: Fit, analysis: Analysis | None, options: dict[str, Any]) -> dict[str, Any]:
    result = analysis or fit
    found: dict[str, Any] = {
        "patients": len(result.visits.patients),
        "visits": len(result.visits),
        "states": fit.states,
        "parameters": len(fit.information.observed),
        "log_likelihood": fit.log_likelihood,
        "converged": result.converged,
    }
    if analysis is not None:
        found |= {name: asdict(getattr(analysis, name)) for name in ESTIMATES}
        found["overlap"] = {**asdict(analysis.overlap), "poor": analysis.overlap.poor}
    notes = {"warnings": list(result.warnings), "notes": list(result.visits.notes)}
    return {**found, **notes, "options": options, "version": __version__}
