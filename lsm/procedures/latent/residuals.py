"""One-step pseudo-residuals: where each measure fell in its forecast from the earlier visits."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array, Float

from lsm.compiling import unoptimised
from lsm.core.arrays import take
from lsm.core.chain.dynamics import Dynamics
from lsm.core.chain.filtering import forecast, forward, make_chain
from lsm.core.chain.matrices import by_visit
from lsm.core.model.emissions import AbstractEmission, level_steps
from lsm.core.model.family import Family
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import Emission, LatentModel
from lsm.core.model.states import Observed
from lsm.core.panel.layout import Blocks
from lsm.core.panel.records import UNWATCHED, Observations, Panel
from lsm.errors import ResultWarning
from lsm.findings import Finding
from lsm.precision import to_host


@unoptimised
def _forecasts(model: LatentModel, panel: Panel) -> tuple[Float[Array, "visits states"], Any]:
    chain = make_chain(model, panel)
    predicted = forecast(chain, forward(chain)[0])
    if model.first_states is not None:
        predicted = jnp.where(panel.lane_gap[..., None] < 0, model.initial[None, None], predicted)
    # A visit shows how its gap ended, and that nothing ended it sooner.
    predicted, dynamics = by_visit(predicted, panel), Dynamics(model)
    endings = jnp.exp(dynamics.with_endings(jnp.zeros_like(predicted), panel))
    predicted = dynamics.of_states(predicted * endings)
    predicted /= predicted.sum(axis=-1, keepdims=True)
    return predicted, list(map(_at_visits, model.emissions, panel.observations))


def _at_visits(emission: Emission, data: Observations) -> Any:
    """A Gaussian's standard scores, or another family with each visit's inputs applied."""
    if isinstance(emission, Gaussian):
        return emission.standard_scores(data)
    return None if data.inputs is None else jax.vmap(emission.with_inputs)(data.inputs)


def _steps(
    emission: AbstractEmission, shifted: AbstractEmission | None, data: Observations
) -> np.ndarray | None:
    """P(X < value) and P(X <= value), as 2 x visits x states."""
    values = np.asarray(data.values[:, 0])
    if type(emission).cumulative is AbstractEmission.cumulative:
        return None
    if shifted is not None and not isinstance(emission, Family):
        # A user's family need not broadcast over visits.
        rows = [take(shifted, row).cumulative(values[row, None]) for row in range(len(values))]
        return np.array(rows)[:, :, 0].swapaxes(0, 1)
    ends = (shifted or emission).cumulative(values)
    if ends is not None and data.certain is not None:
        exact = level_steps(np.eye(ends[0].shape[1]), values)
        return np.where(data.certain[:, None], exact, ends)
    return None if ends is None else np.array(ends)


def _widened(ends: np.ndarray, data: Observations) -> np.ndarray:
    """A censored cell's step is its whole tail."""
    sides = np.asarray(data.sides[:, :1])
    return np.array([np.where(sides < 0, 0, ends[0]), np.where(sides > 0, 1, ends[1])])


def _watched(panel: Panel) -> np.ndarray:
    """The rows at exact times. Their state decided when they were taken, so it has no forecast."""
    if panel.watched is None:
        return np.zeros(len(panel.present), bool)
    kinds = np.repeat(panel.watched, panel.gaps.shape[1])
    if panel.pieces is not None:
        kinds = np.append(kinds, kinds[np.max(panel.pieces, axis=1)])
    return np.asarray(kinds[np.ravel(panel.lane_gap)[panel.position]] != UNWATCHED)


def pseudo_residuals(model: LatentModel, panel: Panel, blocks: Blocks, seed: int) -> pd.DataFrame:
    """Standard normal if the model is right."""
    return pd.DataFrame(
        {
            name: scipy.special.ndtri((predicted * by_state).sum(axis=1).clip(1e-15, 1 - 1e-15))
            for name, predicted, by_state in shares_by_state(model, panel, blocks, seed)
        }
    )


def shares_by_state(
    model: LatentModel, panel: Panel, blocks: Blocks, seed: int
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each measure: the states' forecast chances, and where each value falls in each state.

    A blank gives NaN. A discrete, rounded or censored value is spread at random over its step.
    """
    predicted, by_block = to_host(_forecasts(model, panel))
    rng = np.random.default_rng(seed)
    parts = zip(blocks, model.emissions, by_block, panel.observations, strict=True)
    for block, emission, at_visits, data in parts:
        for place, name in enumerate(block):
            known = data.observed[:, place]
            if isinstance(emission, Gaussian):
                by_state, upper = scipy.special.ndtr(at_visits[..., place])
                if (upper > by_state).any():
                    by_state += rng.random((len(predicted), 1)) * (upper - by_state)
            elif (ends := _steps(emission, at_visits, data)) is not None:
                ends = _widened(ends, data)
                by_state = ends[0] + rng.random((len(predicted), 1)) * (ends[1] - ends[0])
            else:
                message = f"{name!r} has no residuals: its family has no `cumulative` method."
                finding = Finding("no-residuals", message, measure=name)
                warnings.warn(finding, ResultWarning, stacklevel=4)
                by_state = np.full(predicted.shape, np.nan)
            if isinstance(emission, Observed):  # The first state is given, not forecast.
                known = known & (np.diff(panel.patient, prepend=-1) == 0)
                known = known & ~_watched(panel)
            yield name, np.asarray(predicted), np.where(known[:, None], by_state, np.nan)


def residual_checks(residuals: pd.DataFrame) -> pd.DataFrame:
    """A row for each measure of `Fit.residuals`. Only large and clear flaws are marked."""
    patient, values = residuals.iloc[:, 0], residuals.iloc[:, 2:]
    centred = (values - values.mean()) / values.std()
    products = centred * centred.groupby(patient.to_numpy()).shift()
    found = pd.DataFrame(
        {"mean": values.mean(), "sd": values.std(), "autocorrelation": products.mean()}
    )
    deciles = np.linspace(0.1, 0.9, 9)
    distance = np.max(
        [abs((values < scipy.special.ndtri(q)).sum() / values.count() - q) for q in deciles], 0
    )
    linked = found.autocorrelation.abs() > np.maximum(0.1, 4 / np.sqrt(products.count()))
    misshapen = distance > np.maximum(0.05, 2 / np.sqrt(values.count()))
    return found.assign(linked=linked, misshapen=misshapen, poor=linked | misshapen)
