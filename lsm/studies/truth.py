"""The true value of an analysis's regime, where the truth is a known scenario."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lsm import limits
from lsm.api.analysis import Analysis
from lsm.core.simulate.simulator import Given
from lsm.errors import InputError, check_whole
from lsm.precision import in_float64
from lsm.studies.cohorts import Source, as_scenario
from lsm.studies.design import OWN_REGIMES, own_regimes
from lsm.studies.rollout import LearnedRegime, returns
from lsm.studies.running import Stream, patient_keys


@in_float64
def true_values(
    scenario: Source,
    analysis: Analysis,
    *,
    regimes: Mapping[str, Any] | None = None,
    patients: int = 4000,
    seed: int = 0,
) -> pd.DataFrame:
    """Long-run values by rollout: of current care, the best regime if known, and the learned one.

    New simulated patients follow each regime, which sees them through the analysis's own filter,
    with no blanks. A nudge tilts the scenario's own care. `gap_closed` is the share of the way
    from care to the best regime.

    Args:
        scenario: As for `lsm.simulate`. A fitted model is scored by the analysis's utility.
        regimes: Others to roll out, such as `{"tree": analysis.tree().regime}`.
    """
    if not isinstance(analysis, Analysis) or analysis.settings.feasible:
        raise InputError("A rollout needs the result of lsm.analyze, with no feasible sets.")
    check_whole("patients", patients, 2, limits.ROWS)
    check_whole("seed", seed, 0, limits.SEED)
    if (regimes or {}).keys() & {*OWN_REGIMES, "learned"}:
        raise InputError("Name the regimes something other than care, best and learned.")
    chosen, settings = as_scenario(scenario, analysis.settings.utility), analysis.settings
    clinicians: dict[str, Any] = {name: Given(name) for name in own_regimes(chosen)}
    fits = [each.fit for each in analysis._members]
    for name, regime in {"learned": analysis.regime, **(regimes or {})}.items():
        analysis._problem.probabilities(regime)  # Refuses a regime that is not one.
        clinicians[name] = LearnedRegime.of(chosen.protocol, analysis._problem, regime, fits)
    keys = patient_keys(seed, patients, Stream.ROLLOUT)
    found = returns(chosen, list(clinicians.values()), [settings.whole_criterion], keys)[:, 0, 0]
    table = pd.DataFrame({"value": found.mean(axis=1), "se": _error(found)}, list(clinicians))
    if "best" in clinicians:
        gains = found - found[0]
        table["gap_closed"] = closed = gains.mean(axis=1) / gains[1].mean()
        table["gap_se"] = _error(gains - np.outer(closed, gains[1])) / abs(gains[1].mean())
    return table


def _error(values: np.ndarray) -> np.ndarray:
    return values.std(axis=1, ddof=1) / np.sqrt(values.shape[1])
