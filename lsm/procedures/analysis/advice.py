"""The learned regime's choices at any visits."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lsm.core.arrays import by_class
from lsm.core.panel.sizes import one_history
from lsm.core.regime.policies import MixedPolicy
from lsm.core.regime.state import TIME_LEFT
from lsm.data.unlike import unlike_warnings
from lsm.data.visits import Visits, first_visits, only_visits, with_keys
from lsm.findings import Finding
from lsm.precision import in_float64
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.latent.meaning import with_names
from lsm.procedures.latent.record import belief_arrays
from lsm.procedures.regimes.rules import regime_probabilities

_DRAW = (
    "This regime keeps within its limit on the harm by drawing between treatments. Draw from the "
    "probabilities: always giving the recommended one may break the limit."
)


def by_treatment(prefix: str, values: np.ndarray, visits: Visits) -> dict[str, np.ndarray]:
    schema, values = visits.schema, values[: len(visits)]
    return {f"{prefix}_{schema.treatments[k]}": values[:, k] for k in schema.treatment_order}


def _past_horizon(left: np.ndarray, horizon: float) -> list[Finding]:
    count = int((left <= 0).sum())
    message = (
        f"{count:,} visits come {horizon:g} or more after the patient's first, where nothing "
        "counts any longer. Their advice is that of a last decision, which ignores later effects. "
        "For patients whose care goes on, analyse with a longer --horizon, or none."
    )
    return [Finding("past-horizon", message, visits=count)] if count else []


@in_float64
def recommend(record: AnalysisRecord, visits: Visits) -> tuple[pd.DataFrame, list[str]]:
    """The table of `Analysis.recommend`, and the warnings that go with it."""
    analysed, warnings = visits is record.visits, list(visits.warnings)
    settings, visits = record.settings, only_visits(visits)
    if not record.converged or record._unsupported:
        flaw = "has poor overlap" if record.converged else "did not converge"
        message = f"The analysis behind these recommendations {flaw}. See its warnings."
        warnings.insert(0, Finding("flawed-analysis", message))
    if isinstance(record.regime, MixedPolicy) and not analysed:
        warnings.append(Finding("draw-within-limit", _DRAW))
    if not analysed:
        warnings += unlike_warnings(visits, record.visits)
    fits = [each.fit and each.fit._under_regime() for each in record._members]
    if first_visits(visits).sum() == 1:
        visits = replace(visits, sizes=one_history(len(visits)))
    states = record._encoder.states(visits, fits, settings.feasible, warnings)
    if (horizon := settings.criterion.horizon) is not None and not analysed:
        warnings += _past_horizon(states[TIME_LEFT][: len(visits)], horizon)
    known = settings.decision_columns(visits)
    chances = regime_probabilities(record.regime, visits, states, known, settings.stochastic)
    best, labels = chances[: len(visits)].argmax(axis=1), visits.schema.treatments
    columns: dict[str, Any] = {"recommended": [labels[each] for each in best]}
    columns |= by_treatment("probability", chances, visits)
    for name, found in settings.policy_kind.advice(record.regime, states, chances).items():
        if found.ndim == 1:
            columns[name] = np.array([*labels, None], object)[found[: len(visits)]]
        else:
            columns |= by_treatment(name, found, visits)
    if record.fit is not None:
        joint = by_class(states.hidden[: len(visits)], record.fit.classes)
        columns |= belief_arrays("belief", joint, record.fit.model)
    names = record.fit._given_names if record.fit else {}
    return with_names(with_keys(visits, columns), names), warnings
