"""Treatment regimes from irregular visits and a hidden health state.

These names work on tables. `lsm.core` has the pure JAX functions beneath them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lsm.errors import InputError, ResultWarning
from lsm.findings import Finding

if TYPE_CHECKING:
    from lsm import core, stepbd
    from lsm.api import plots
    from lsm.api.analysis import Analysis, Sensitivity, Tree
    from lsm.api.analyzing import analyze
    from lsm.api.fit import Fit
    from lsm.api.fitting import compare_states, fit
    from lsm.api.loading import load
    from lsm.api.power import Power
    from lsm.api.study import Study
    from lsm.api.validation import Validation
    from lsm.core.bellman.criteria import Average, Criterion, Discounted, HalfLife, Horizon
    from lsm.data.building.build import build_visits
    from lsm.data.imputation import impute
    from lsm.data.reading import read_visits
    from lsm.data.visits import Visits
    from lsm.procedures.inference.intervals import Estimate
    from lsm.procedures.latent.posterior import Posterior
    from lsm.studies.cohorts import simulate
    from lsm.studies.power import power
    from lsm.studies.runner import study
    from lsm.studies.truth import true_values

__version__ = "0.2.0"
__all__ = [
    "Analysis",
    "Average",
    "Criterion",
    "Discounted",
    "Estimate",
    "Finding",
    "Fit",
    "HalfLife",
    "Horizon",
    "InputError",
    "Posterior",
    "Power",
    "ResultWarning",
    "Sensitivity",
    "Study",
    "Tree",
    "Validation",
    "Visits",
    "analyze",
    "build_visits",
    "compare_states",
    "core",
    "fit",
    "impute",
    "load",
    "plots",
    "power",
    "read_visits",
    "simulate",
    "stepbd",
    "study",
    "true_values",
]

# Imported on first use, so that `lsm --help` does not wait for JAX.
_MODULES = {"core": "core", "plots": "api.plots", "stepbd": "stepbd"}
_HOMES = {
    "impute": "data.imputation",
    "compare_states": "api.fitting",
    "Tree": "api.analysis",
    "Posterior": "procedures.latent.posterior",
    "Analysis": "api.analysis",
    "Average": "core.bellman.criteria",
    "Criterion": "core.bellman.criteria",
    "Discounted": "core.bellman.criteria",
    "Estimate": "procedures.inference.intervals",
    "Fit": "api.fit",
    "HalfLife": "core.bellman.criteria",
    "Horizon": "core.bellman.criteria",
    "Power": "api.power",
    "Sensitivity": "api.analysis",
    "Study": "api.study",
    "Validation": "api.validation",
    "Visits": "data.visits",
    "analyze": "api.analyzing",
    "build_visits": "data.building.build",
    "fit": "api.fitting",
    "load": "api.loading",
    "power": "studies.power",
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
