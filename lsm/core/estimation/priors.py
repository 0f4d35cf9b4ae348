"""The latent model as a NumPyro model, over the same marginal likelihood as the fit."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lsm.core.arrays import AnyArray, full_precision
from lsm.core.chain.filtering import log_likelihood
from lsm.core.estimation.shrinkage import Shrinkage
from lsm.core.model.family import Family, filled
from lsm.core.model.latent import Emission, LatentModel
from lsm.core.model.rates import Rates
from lsm.core.panel.records import Panel
from lsm.core.parameters import from_vector, map_free, to_vector

# A move in a typical gap has a prior median of 0.08, and 95% of the mass from 0.002 to 4.
LOG_RATE_MEAN, LOG_RATE_SD = -2.5, 2.0
LOG_VISIT_RATE_MEAN = -1.0  # Prompted visits are among those that make the gap typical.
SPREAD_MEDIAN, SPREAD_LOG_SD = 0.7, 0.7
LOG_FRAILTY_MEAN, LOG_FRAILTY_SD = -0.7, 1.0  # Of its standard deviation: 0.07 to 3.5.


@full_precision
def numpyro_model(
    template: LatentModel, panel: Panel | None = None, shrinkage: Shrinkage | None = None
) -> LatentModel:
    """Draw a model shaped like `template` from the priors, and add the panel's log-likelihood.

    Call it inside your own NumPyro model. Without a panel it is the prior alone. The priors suit
    the standardised parameters of a fitted model, such as `fit.model`. The rates are pooled by
    a spread that is sampled. A fit's `shrinkage` also pools the states' covariances and lags.
    """
    import numpyro
    from numpyro import distributions

    def normal(name: str, shape: tuple[int, ...], mean: Any, sd: Any) -> Float[AnyArray, "..."]:
        if not np.prod(shape):
            return jnp.zeros(shape)
        return numpyro.sample(name, distributions.Normal(mean, sd).expand(shape).to_event())

    def like(name: str, present: Any, mean: float, sd: float) -> Any:
        return map_free(lambda each: normal(name, each.shape, mean, sd), present)

    rates, basis = template.rates, deviation_basis(template.rates)
    moves = rates.effects.shape[1]
    pooled = normal("log_rates", (moves,), LOG_RATE_MEAN, LOG_RATE_SD)
    spread = distributions.LogNormal(np.log(SPREAD_MEDIAN), SPREAD_LOG_SD)
    shape = basis.shape[1], moves
    deviations = normal("rate_deviations", shape, 0.0, numpyro.sample("rate_spread", spread))
    effects = np.linalg.pinv(rates.design.value) @ (pooled[None] + basis @ deviations)
    slopes = normal("rate_slopes", rates.slopes.shape, 0.0, 0.5)
    prompts = like("log_visit_rates", rates.prompts, LOG_VISIT_RATE_MEAN, LOG_RATE_SD)
    frailty = like("log_frailty_sd", rates.frailty, LOG_FRAILTY_MEAN, LOG_FRAILTY_SD)
    emissions = []
    for index, emission in enumerate(template.emissions):
        mean, sd = map(to_vector, _emission_priors(emission))
        emissions.append(from_vector(emission, normal(f"emission_{index}", sd.shape, mean, sd)))
    model = replace(
        template,
        initial_logits=normal("initial_logits", template.initial_logits.shape, 0.0, 1.5),
        rates=replace(rates, effects=effects, slopes=slopes, prompts=prompts, frailty=frailty),
        emissions=tuple(emissions),
        initial_slopes=like("initial_slopes", template.initial_slopes, 0.0, 1.0),
        class_logits=like("class_logits", template.class_logits, 0.0, 1.5),
        class_slopes=like("class_slopes", template.class_slopes, 0.0, 1.0),
        care=template.care
        and from_vector(template.care, normal("care", to_vector(template.care).shape, 0.0, 2.5)),
    )
    if shrinkage is not None:
        of_states = shrinkage.only([kind.endswith("states") for kind, _ in shrinkage.kinds])
        numpyro.factor("shrinkage", -of_states.penalty(to_vector(model)))
    if panel is not None:
        numpyro.factor("log_likelihood", log_likelihood(model, panel))
    return model


def deviation_basis(rates: Rates) -> Float[np.ndarray, "treatments directions"]:
    """All that the design lets a treatment differ from their mean by.

    The columns are orthogonal, and independent unit weights give a mean square of one.
    """
    design = np.asarray(rates.design.value)
    count = design.shape[1] - 1
    left = np.linalg.svd(design - design.mean(axis=0), full_matrices=False)[0]
    return left[:, :count] * np.sqrt(len(design) / max(count, 1))


def _emission_priors(emission: Emission) -> tuple[Emission, Emission]:
    """The mean and the standard deviation of each free parameter."""
    if isinstance(emission, Family):
        return emission.prior_means(), emission.prior_sds()
    return filled(emission, 0.0), filled(emission, Family.prior_sd)


def site_values(model: LatentModel) -> dict[str, Float[AnyArray, "..."]]:
    """The sites' values that give this model, with rates of zero or infinity brought in."""
    basis = deviation_basis(model.rates)
    log_rates = np.asarray(model.rates.design.value) @ np.asarray(model.rates.effects)
    log_rates = np.clip(log_rates, LOG_RATE_MEAN - 2 * LOG_RATE_SD, LOG_RATE_MEAN + 3 * LOG_RATE_SD)
    values: dict[str, Any] = {
        "log_rates": log_rates.mean(axis=0),
        "rate_spread": np.asarray(SPREAD_MEDIAN),
        "rate_deviations": np.linalg.pinv(basis) @ log_rates,
        "rate_slopes": np.asarray(model.rates.slopes),
        "initial_logits": np.clip(model.initial_logits, -5, 5),
        "initial_slopes": model.initial_slopes,
        "class_logits": map_free(lambda logits: np.clip(logits, -5, 5), model.class_logits),
        "log_frailty_sd": map_free(lambda log: np.maximum(log, -3), model.rates.frailty),
        "class_slopes": model.class_slopes,
        "care": model.care and np.clip(to_vector(model.care), -8, 8),
        "log_visit_rates": map_free(lambda logs: np.maximum(logs, -7), model.rates.prompts),
        **{f"emission_{i}": to_vector(emission) for i, emission in enumerate(model.emissions)},
    }
    return {name: value for name, value in values.items() if value is not None and value.size}
