"""A page for one patient: the history, today's belief, the advice and a forecast."""

import os
from typing import Any

import numpy as np
import pandas as pd

from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.precision import in_float64
from lsm.procedures.analysis.advice import recommend
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.latent.record import FittedModel, numbered
from lsm.procedures.prognosis import patients
from lsm.procedures.prognosis.conditions import checked_times
from lsm.report import content, page, tables, words
from lsm.report.history_plots import one_patient
from lsm.report.prognosis_plots import DRAWINGS
from lsm.schema.labels import Label

_AHEAD = 6  # Typical gaps.


@in_float64
def write(
    analysis: AnalysisRecord, path: str | os.PathLike[str], visits: Visits, patient: Label | None
) -> None:
    history = patients.history_of(visits, patient)
    if not table.ordinary_visits(history)[-1]:
        raise InputError(
            f"The last row of patient {history.patients[0]!r} is a terminal event or a closing "
            "row, so there is no decision to advise on."
        )
    advice, warnings = recommend(analysis, history)
    today, (labels, _) = advice.iloc[-1], content.shown_treatments(history)
    previous = table.previous_treatments(history)[-1]
    parts: dict[str, Any] = {
        "patient": history.patients[0],
        "today": today,
        "time": _when(advice.iloc[-1, 1], history.schema.time),
        "count": len(history),
        "previous": None if previous < 0 else history.schema.treatments[previous],
        "chances": _chances(today, labels, analysis.settings.nudged),
        "trust": words.answer(analysis)[1:],
        "supported": words.supported_gain(analysis),
        "warnings": [*warnings, *analysis.warnings],
        "beliefs": None,
        "classes": None,
    }
    belief, names = None, []
    if (fit := analysis.fit) is not None:
        if fit.states > 1:
            belief, names = numbered(advice, "belief").to_numpy(), content.state_names(fit)
            shown = {"This patient's probability": [f"{each:.0%}" for each in belief[-1]]}
            typical = tables.states(analysis, fit, content.beliefs_of(analysis)).iloc[1:]
            parts["beliefs"] = pd.concat([pd.DataFrame(shown, names).T, typical])
        if fit.classes > 1:
            chances = numbered(advice, "class").iloc[-1:].map("{:.0%}".format).to_numpy()
            parts["classes"] = pd.DataFrame(
                chances, ["This patient's probability"], fit.class_names
            )
        if fit.states > 1 or history.schema.events:
            parts |= _forecast(fit, history)
    parts["history"] = one_patient(history, belief, names)
    page.save(path, page.fill("patient.html.jinja", analysis=analysis, **parts))


def _when(time: Any, column: str) -> str:
    if isinstance(time, pd.Timestamp):
        return f"on {time:%Y-%m-%d}"
    return f"at {column} {time:.6g}"


def _chances(today: pd.Series, labels: list[Label], nudged: bool) -> pd.DataFrame:
    rows = {"The regime's chance": [f"{today[f'probability_{each}']:.0%}" for each in labels]}
    if nudged:
        rows["Current care's"] = [f"{today[f'care_{each}']:.0%}" for each in labels]
        rows["Factor on the odds"] = [f"{today[f'factor_{each}']:.1f}" for each in labels]
    return pd.DataFrame(rows, labels).T


def _forecast(fit: FittedModel, history: Visits) -> dict[str, Any]:
    gaps = table.gaps(seen := table.only_visits(fit.visits))[~table.first_visits(seen)]
    end = min(float(f"{_AHEAD * np.median(gaps):.1g}"), checked_times(None, fit.visits)[-1])
    found = patients.forecast(fit, history, np.linspace(0, end, 25))
    last = found[found.time == found.time.max()]
    return {
        "forecast": DRAWINGS["forecast"](fit, found),
        "outlook": tables.with_intervals(last, content.row_names(fit, last), last.treatment),
        "ahead": f"{end:g} {content.time_unit(history)}",
    }
