"""Starts for a model of care, and whether the data can tell what it sees from a direct shift."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lsm.core.chain.filtering import AnyPanel
from lsm.core.estimation.information import RIDGE, Curvature, penalty
from lsm.core.estimation.shrinkage import Shrinkage
from lsm.core.model.care import CareModel
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel
from lsm.core.parameters import from_vector, to_vector
from lsm.findings import Finding
from lsm.procedures.latent import tuning
from lsm.procedures.latent.maximise import Climber

# A state term's standard error, in log odds. With more, its interval spans odds ratios of 50.
_UNKNOWN = 1.0
_ENTANGLED = 2.0  # How many times wider the shifts must make it, to take the blame.


def with_care(
    starts: Iterator[LatentModel], panel: Panel, rng: np.random.Generator
) -> Iterator[LatentModel]:
    """Care that sees the state repeats itself, whichever way it leans. So the starts lean both."""
    assert panel.choices is not None
    inputs = np.ma.masked_invalid(np.asarray(panel.choices.inputs)[np.asarray(panel.present)])
    mean, scale = (np.ma.filled(each, 0) for each in (inputs.mean(axis=0), inputs.std(axis=0)))
    units = mean, np.where(scale > 0, scale, 1)
    for attempt, start in enumerate(starts):
        care = CareModel.indifferent(units, start.states, panel.treatments)
        if attempt % 2:
            lean = np.outer(np.linspace(-0.5, 0.5, start.states), rng.normal(size=panel.treatments))
            care = care.seeing(lean / np.ptp(lean[0]) * (-1) ** (attempt // 2))
        yield replace(start, care=care)


def climb_with_care(
    model: LatentModel,
    panel: AnyPanel,
    shrinkage: Shrinkage | None,
    held: np.ndarray | None = None,
) -> tuple[LatentModel, float, bool]:
    """The peak next to a fit once care sees the state, its log-likelihood, and if it was reached.

    `held` fixes the state terms, as states x treatments.
    """
    rows = panel if isinstance(panel, Panel) else panel.parts
    start = model if model.care else next(with_care(iter([model]), rows, np.random.default_rng(0)))
    if held is not None and start.care is not None:
        start = replace(start, care=start.care.seeing(held, held=True))
    climber = Climber(start, panel, tuning.NEARBY[0], 0, shrinkage)
    top = climber.finish(climber.trial(start))
    reached = float(penalty(top.vector, shrinkage) - top.loss)
    return from_vector(start, top.vector), reached, top.converged


def care_warnings(model: LatentModel, information: Curvature) -> list[Finding]:
    """The state terms are identified by the model's form alone, and a shift can mimic them."""
    if model.care is None or information.deferred:
        return []
    places: Any = from_vector(model, np.arange(len(to_vector(model)), dtype=float))
    if not len(own := to_vector(places.care.by_state).astype(int)):
        return []
    shifts = [getattr(getattr(each, "shift", None), "common", None) for each in places.emissions]
    shifted = to_vector(shifts).astype(int)
    values, directions = information.spectrum
    precision = directions * values.clip(RIDGE) @ directions.T

    def variances(held: np.ndarray) -> np.ndarray:
        free = np.setdiff1d(np.arange(len(precision)), held)
        at = np.searchsorted(free, own)
        return np.linalg.inv(precision[np.ix_(free, free)])[np.ix_(at, at)]

    both, alone = variances(shifted[:0]), variances(shifted)
    # A contrast of two states and two treatments has length 2.
    error = 2 * np.linalg.eigvalsh(both)[0] ** 0.5
    widening = np.linalg.eigvals(np.linalg.solve(alone, both)).real.max() ** 0.5
    if widening > _ENTANGLED:
        message = (
            "The data can hardly tell care that sees the state from a treatment that shifts the "
            f"measures: allowing both makes the state terms {widening:.1f} times less certain. The "
            "gain's interval allows for that only roughly. Fit each alone, and report all three."
        )
        return [Finding("care-or-shift", message, widening=widening)]
    if error > _UNKNOWN:
        message = (
            "The data say little about what care sees: its log odds by state have standard errors "
            f"of {error:.1f} or more. The treatments' effects then rest on the model's form. Use "
            "more patients or fewer states, or report analysis.sensitivity() without the flag."
        )
        return [Finding("care-unidentified", message, se=error)]
    return []
