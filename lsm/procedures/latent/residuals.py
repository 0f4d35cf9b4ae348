"""One-step pseudo-residuals: where each measure fell in its forecast from the earlier visits."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import special

from lsm.compiling import compiled_unoptimised
from lsm.core.chain.filtering import forecast, forward
from lsm.core.chain.matrices import by_visit, make_chain
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import LatentModel
from lsm.core.panel.layout import Blocks
from lsm.core.panel.records import Panel
from lsm.errors import ResultWarning
from lsm.precision import to_host


@compiled_unoptimised
def _forecasts(model: LatentModel, panel: Panel) -> tuple[Float[Array, "visits states"], Any]:
    chain, first, data = make_chain(model, panel), model.emissions[0], panel.observations[0]
    predicted = by_visit(forecast(chain, forward(chain)[0]), panel)
    if not isinstance(first, Gaussian):
        return predicted, None
    return predicted, jax.vmap(first._standard_scores)(
        data.values, data.previous, data.has_previous
    )


def pseudo_residuals(model: LatentModel, panel: Panel, blocks: Blocks, seed: int) -> pd.DataFrame:
    """Standard normal if the model is right. A discrete value is spread at random over its step."""
    predicted, scores = to_host(_forecasts(model, panel))
    rng, found = np.random.default_rng(seed), {}
    for block, emission, data in zip(blocks, model.emissions, panel.observations, strict=True):
        for place, name in enumerate(block):
            if isinstance(emission, Gaussian):
                by_state = special.ndtr(scores[:, :, place])
            elif (ends := emission.cumulative(np.asarray(data.values[:, 0]))) is not None:
                by_state = ends[0] + rng.random((len(predicted), 1)) * (ends[1] - ends[0])
            else:
                message = f"{name!r} has no residuals: its family has no `cumulative` method."
                warnings.warn(message, ResultWarning, stacklevel=4)
                by_state = np.full(predicted.shape, np.nan)
            chance = np.clip((predicted * by_state).sum(axis=1), 1e-15, 1 - 1e-15)
            found[name] = np.where(data.observed[:, place], special.ndtri(chance), np.nan)
    return pd.DataFrame(found)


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
        [abs((values < special.ndtri(q)).sum() / values.count() - q) for q in deciles], 0
    )
    linked = found.autocorrelation.abs() > np.maximum(0.1, 4 / np.sqrt(products.count()))
    misshapen = distance > np.maximum(0.05, 2 / np.sqrt(values.count()))
    return found.assign(linked=linked, misshapen=misshapen, poor=linked | misshapen)
