"""Python code that repeats a result. The command line supplies its own command."""

import inspect
import re
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from lsm.core.bellman.criteria import Criterion
from lsm.data.reading import read_visits
from lsm.data.visits import only_visits, same_cells
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.latent.structure import SWITCHES


class _Code(str):
    def __repr__(self) -> str:
        return str(self)


def python_code(result: FittedModel | AnalysisRecord) -> str:
    """What a result cannot hold is left as an undefined name, so nothing differs in silence."""
    schema, fit = result.visits.schema, result.fit if isinstance(result, AnalysisRecord) else result
    roles = "patient", "time", "treatment", "ties", "terminal", "end_time", "certain", "prompted"
    reading = {role: getattr(schema, role) for role in (*roles, "cluster", "weights")}
    reading |= {} if schema.event_times == "exact" else {"event_times": schema.event_times}
    reading |= {"stop": schema.stop, "wide": None if schema.wide is None else True}
    reading["exact_times"] = schema.exact_times or None
    reading["measures"] = [each.written for each in schema.measures]
    reading["covariates"] = [
        each.written if each.family in ("gaussian", "categorical") else each.name
        for each in schema.covariates
    ]
    reading["missing"] = [f"{name}={code}" if name else code for name, code in schema.missing]
    defaults = {name: x.default for name, x in inspect.signature(read_visits).parameters.items()}
    lines = ["import lsm", _call("visits", "read_visits", "your_table", reading, defaults)]
    data = (
        "your_imputed_visits" if isinstance(result, AnalysisRecord) and result.imputations else ""
    )
    if fit is not None:
        same = same_cells(only_visits(fit.visits), only_visits(result.visits))
        source = f"{data}[0]" if data else "visits" if same else "your_fitted_visits"
        lines += ["import pandas as pd"] * bool(fit.structure.effects)
        lines.append(_call("fit", "fit", source, _model(fit), {}))
        lines += [f"fit = fit.named({list(fit.names)!r})"] * bool(fit.names)
        lines += ["fit = fit.sample(**your_sampling_options)"] * bool(fit.posterior)
    if isinstance(result, AnalysisRecord):
        given = f"{data or 'visits'}, {'fit' if fit else None}"
        options = {x.name: getattr(result.settings, x.name) for x in fields(result.settings)}
        lines.append(_call("analysis", "analyze", given, options, {}))
    return "\n".join(lines)


def model_options(fit: FittedModel) -> dict[str, str]:
    """The keywords of `lsm.fit`, as code."""
    found = {name: repr(_literal(value, name)) for name, value in _model(fit).items()}
    return {name: text for name, text in found.items() if text not in ("None", "[]", "{}")}


def _model(fit: FittedModel) -> dict[str, Any]:
    structure = fit.structure
    same = "states", "lags", "covariance", "centre"
    found = {name: getattr(structure, name) for name in same} | {"emissions": structure.custom}
    found |= {name: True for name in SWITCHES if getattr(structure, name)}
    found |= {"classes": structure.classes if structure.classes > 1 else None}
    found |= structure.covariate_options(fit.visits.schema)
    if structure.moves.sum() < structure.moves.size - fit.states:
        found["transitions"] = structure.moves.astype(int).tolist()
    if structure.effects:
        table = structure.design.tolist(), [*fit.visits.schema.treatments], [*structure.effects]
        found["treatment_design"] = _Code(f"pd.DataFrame{table!r}")
    return found | fit.settings


def _call(
    name: str, function: str, given: str, options: Mapping[str, Any], defaults: Mapping[str, Any]
) -> str:
    """An empty option is left out, unless `defaults` shows that it would then be something else."""
    shown = [
        f"{option}={text}"
        for option, value in options.items()
        if (text := repr(_literal(value, option))) not in ("None", "[]", "{}")
        or defaults.get(option)
    ]
    return f"{name} = lsm.{function}({', '.join([given, *shown])})"


def _literal(value: Any, role: str) -> Any:
    if isinstance(value, Mapping):
        return {_literal(k, role): _literal(x, f"{role}_{k}") for k, x in value.items()}
    if isinstance(value, list | tuple):
        return [_literal(each, f"{role}_{place}") for place, each in enumerate(value, 1)]
    if isinstance(value, Criterion) and type(value).__module__ == Criterion.__module__:
        given = [
            f"{x.name}=" * bool(x.kw_only) + repr(_literal(getattr(value, x.name), x.name))
            for x in sorted(fields(value), key=lambda each: bool(each.kw_only))
            if getattr(value, x.name) is not x.default
        ]
        return _Code(f"lsm.{type(value).__name__}({', '.join(given)})")
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | int | float | None):
        return value
    return _Code(re.sub(r"\W", lambda odd: f"_{ord(odd[0]):x}", f"your_{role}"))
