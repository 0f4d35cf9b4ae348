"""Rewrite the objects of an older saved result as the current format has them."""

from collections.abc import Callable
from typing import Any

VERSION = 4
Fields = dict[str, Any]
_FIRST_CHOICES = (
    "This result is from a release that could undervalue a regime's first choice where "
    "treatment seldom changes. Repeat the analysis before you report its value or gain."
)


def _order_rules(analysis: Fields) -> None:
    """Format 1 sorted the rules of the chosen regime. The settings have them in order."""
    if (name := analysis["regime_name"]) is not None:
        analysis["regime"] = dict(analysis["settings"]["fields"]["regimes"]["dict"])[name]


def _rename_influence(estimate: Fields) -> None:
    estimate["influence"], estimate["leverage"] = estimate.pop("parts"), estimate.pop("grain")


def _rename_allowances(estimate: Fields) -> None:
    names = {"instability": "selection_variance", "leverage": "gross_error", "doubt": "bias_bound"}
    estimate.update({new: estimate.pop(old) for old, new in names.items() if old in estimate})


def _flag_first_choices(analysis: Fields) -> None:
    """The figures stay as they were saved, but the reader is told."""
    regime, estimator = analysis["regime"], analysis["settings"]["fields"].get("estimator")
    linear = isinstance(regime, dict) and regime.get("type") == "LinearPolicy"
    if linear and regime["fields"]["sticky"] and estimator != "model":
        analysis["warnings"]["tuple"].insert(
            0, {"finding": "old-first-choices", "text": _FIRST_CHOICES, "figures": {"dict": []}}
        )


def _add_layout(fit: Fields) -> None:
    """Until format 3, a model did not know which measures and treatments it was fitted to."""
    schema, structure = fit["visits"]["fields"]["schema"]["fields"], fit["structure"]["fields"]
    variables = schema["measures"]["tuple"] + schema["covariates"]["tuple"]
    by_name = {variable["fields"]["name"]: variable for variable in variables}

    def named(node: Any) -> Any:
        return by_name[node] if isinstance(node, str) else {"tuple": [*map(named, node["tuple"])]}

    fields = {name: named(structure[name]) for name in ("blocks", "rate_covariates")}
    layout = {"type": "Layout", "fields": fields | {"treatments": schema["treatments"]}}
    fit["model"]["fields"]["layout"] = layout
    if fit.get("posterior"):
        fit["posterior"]["fields"]["template"]["fields"]["layout"] = layout


def _give_posterior_visits(fit: Fields) -> None:
    if fit.get("posterior"):
        fit["posterior"]["fields"]["visits"] = fit["visits"]


# From each old version to the next: the step that changes the fields of each saved name.
_STEPS: dict[int, dict[str, Callable[[Fields], None]]] = {
    1: {"Analysis": _order_rules},
    2: {
        "Analysis": _flag_first_choices,
        "Fit": _add_layout,
        "Linearised": _rename_influence,
        "Pooled": _rename_influence,
    },
    3: {
        "Fit": _give_posterior_visits,
        "Linearised": _rename_allowances,
        "Pooled": _rename_allowances,
    },
}


def migrate(node: Any, version: int) -> None:
    """In place, innermost objects first."""
    if isinstance(node, list | dict) and not (isinstance(node, dict) and "table" in node):
        for child in node.values() if isinstance(node, dict) else node:
            migrate(child, version)
    if isinstance(node, dict) and node.keys() == {"type", "fields"}:
        for old in range(version, VERSION):
            if step := _STEPS[old].get(node["type"]):
                step(node["fields"])
