"""Treatment regimes from irregular visits and a hidden health state.

These names work on tables. `lsm.core` has the pure JAX functions beneath them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lsm.errors import InputError, ResultWarning

if TYPE_CHECKING:
    from lsm import core, stepbd
    from lsm.analysis.pipeline import analyze
    from lsm.analysis.result import Analysis
    from lsm.analysis.tree import Tree
    from lsm.archive import load
    from lsm.data.imputation import impute
    from lsm.data.reading import read_visits
    from lsm.data.visits import Visits
    from lsm.inference.intervals import Estimate
    from lsm.latent.fitted import Fit
    from lsm.latent.fitting import fit
    from lsm.latent.posterior import Posterior
    from lsm.latent.selection import compare_states
    from lsm.regimes.criteria import Average, Discounted
    from lsm.report import plots
    from lsm.studies.cohorts import simulate
    from lsm.studies.results import Study
    from lsm.studies.runner import study
    from lsm.studies.truth import true_values

__version__ = "0.1.0"
__all__ = [
    "Analysis",
    "Average",
    "Discounted",
    "Estimate",
    "Fit",
    "InputError",
    "Posterior",
    "ResultWarning",
    "Study",
    "Tree",
    "Visits",
    "analyze",
    "compare_states",
    "core",
    "fit",
    "impute",
    "load",
    "plots",
    "read_visits",
    "simulate",
    "stepbd",
    "study",
    "true_values",
]

# Imported on first use, so that `lsm --help` does not wait for JAX.
_MODULES = {"core": "core", "plots": "report.plots", "stepbd": "stepbd"}
_HOMES = {
    "impute": "data.imputation",
    "compare_states": "latent.selection",
    "Tree": "analysis.tree",
    "Posterior": "latent.posterior",
    "Analysis": "analysis.result",
    "Average": "regimes.criteria",
    "Discounted": "regimes.criteria",
    "Estimate": "inference.intervals",
    "Fit": "latent.fitted",
    "Study": "studies.results",
    "Visits": "data.visits",
    "analyze": "analysis.pipeline",
    "fit": "latent.fitting",
    "load": "archive",
    "read_visits": "data.reading",
    "simulate": "studies.cohorts",
    "study": "studies.runner",
    "true_values": "studies.truth",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"lsm.{_MODULES[name]}")
    if name not in _HOMES:
        raise AttributeError(f"module 'lsm' has no attribute {name!r}")
    return getattr(import_module(f"lsm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
