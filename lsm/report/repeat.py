"""Python code that repeats a result. The command line supplies its own command."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lsm.core.bellman.criteria import Average, Discounted, HalfLife
from lsm.data.visits import only_visits
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.latent.record import FittedModel


class _Code(str):
    def __repr__(self) -> str:
        return str(self)


def python_code(result: FittedModel | AnalysisRecord, fit: FittedModel | None) -> str:
    """What a result cannot hold is left as an undefined name, so nothing differs in silence."""
    schema = result.visits.schema
    roles = "patient", "time", "ties", "terminal", "end_time", "certain", "prompted"
    reading = {role: getattr(schema, role) for role in roles}
    reading["treatment"] = _Code(repr(schema.treatment))
    reading["measures"] = [each.written for each in schema.measures]
    reading["covariates"] = [
        each.name + ":categorical" * any(not isinstance(level, str) for level in each.levels)
        for each in schema.covariates
    ]
    reading["missing"] = [f"{name}={code}" if name else code for name, code in schema.missing]
    lines = ["import lsm", _call("visits", "read_visits", "your_table", reading)]
    data = (
        "your_imputed_visits" if isinstance(result, AnalysisRecord) and result.imputations else ""
    )
    if fit is not None:
        columns = fit.visits.schema.columns
        ours, theirs = (only_visits(each.visits).table[columns] for each in (fit, result))
        same = ours.equals(theirs)
        source = f"{data}[0]" if data else "visits" if same else "your_fitted_visits"
        lines += ["import pandas as pd"] * bool(fit.structure.effects)
        lines.append(_call("fit", "fit", source, _model(fit)))
        lines += [f"fit = fit.named({list(fit.names)!r})"] * bool(fit.names)
        lines += ["fit = fit.sample(**your_sampling_options)"] * bool(fit.posterior)
    if isinstance(result, AnalysisRecord):
        given = f"{data or 'visits'}, {'fit' if fit else None}"
        lines.append(_call("analysis", "analyze", given, vars(result.settings)))
    return "\n".join(lines)


def _model(fit: FittedModel) -> dict[str, Any]:
    structure = fit.structure
    same = "states", "lags", "covariance", "centre"
    found = {name: getattr(structure, name) for name in same} | {"emissions": structure.custom}
    found |= {"classes": structure.classes if structure.classes > 1 else None}
    found |= structure.covariate_options(fit.visits.schema)
    if structure.moves.sum() < structure.moves.size - fit.states:
        found["transitions"] = structure.moves.astype(int).tolist()
    if structure.effects:
        table = structure.design.tolist(), [*fit.visits.schema.treatments], [*structure.effects]
        found["treatment_design"] = _Code(f"pd.DataFrame{table!r}")
    return found | fit.settings


def _call(name: str, function: str, given: str, options: Mapping[str, Any]) -> str:
    values = {option: repr(_literal(value, option)) for option, value in options.items()}
    shown = [f"{k}={v}" for k, v in values.items() if v not in ("None", "[]", "{}")]
    return f"{name} = lsm.{function}({', '.join([given, *shown])})"


def _literal(value: Any, role: str) -> Any:
    if isinstance(value, Mapping):
        return {_literal(key, role): _literal(each, role) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_literal(each, role) for each in value]
    if isinstance(value, Discounted):
        return _Code(f"lsm.Discounted({float(value.discount)})")
    if isinstance(value, HalfLife):
        return _Code(f"lsm.HalfLife({float(value.half_life)})")
    if isinstance(value, Average):
        return _Code("lsm.Average()")
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float | None) else _Code(f"your_{role}")
