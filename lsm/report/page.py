"""`report.html`: one self-contained page."""

from typing import Any

import jinja2
import numpy as np
import pandas as pd

from lsm import __version__
from lsm.analysis.result import Analysis
from lsm.data import visits as table
from lsm.latent.fitted import Fit


def render(
    fit: Fit,
    analysis: Analysis | None,
    beliefs: np.ndarray,
    options: dict[str, Any],
    simulated: bool,
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lsm.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html.jinja").render(
        fit=fit,
        analysis=analysis,
        result=analysis or fit,
        states=_state_table(fit, beliefs),
        rates=_rate_table(fit),
        choices=None if analysis is None else _choice_table(analysis, beliefs),
        options=options,
        simulated=simulated,
        version=__version__,
    )


def _by_state(values: np.ndarray, beliefs: np.ndarray) -> np.ndarray:
    """The mean of the recorded values in each state, weighting each visit by its belief."""
    seen = ~np.isnan(values)
    return values[seen] @ beliefs[seen] / np.maximum(beliefs[seen].sum(axis=0), 1e-300)


def _state_names(count: int) -> list[str]:
    return [f"State {state + 1}" for state in range(count)]


def _state_table(fit: Fit, beliefs: np.ndarray) -> pd.DataFrame:
    rows = {"Share of visits": [f"{share:.0%}" for share in beliefs.mean(axis=0)]}
    for measure in fit.visits.schema.measures:
        for name, values in table.numeric_columns(fit.visits, measure).items():
            rows[f"Mean {name}"] = [_number(mean) for mean in _by_state(values, beliefs)]
    return pd.DataFrame(rows, _state_names(fit.states)).T


def _choice_table(analysis: Analysis, beliefs: np.ndarray) -> pd.DataFrame:
    treatments, given = analysis.visits.schema.treatments, table.treatment_codes(analysis.visits)
    chances = analysis.recommend().iloc[:, 3 : 3 + len(treatments)].to_numpy()
    rows = {}
    for code, label in enumerate(treatments):
        regime = _by_state(chances[:, code], beliefs)
        care = _by_state(np.where(given < 0, np.nan, given == code), beliefs)
        rows[f"Treatment {label}"] = [
            f"{a:.0%} ({b:.0%})" for a, b in zip(regime, care, strict=True)
        ]
    return pd.DataFrame(rows, _state_names(beliefs.shape[1])).T


def _rate_table(fit: Fit) -> pd.DataFrame:
    cells: dict[str, dict[str, str]] = {}
    for row in fit.rates().to_dict("records"):
        interval = (
            f"{row['lower']:.2g} to {row['upper']:.2g}" if row["identified"] else "no interval"
        )
        column = cells.setdefault(f"Treatment {row['treatment']}", {})
        column[f"{row['from']} \u2192 {row['to']}"] = f"{_number(row['estimate'])} ({interval})"
    return pd.DataFrame(cells)


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
