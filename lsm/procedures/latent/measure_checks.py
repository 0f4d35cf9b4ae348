"""Signs that a measure's family does not suit it."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from lsm.compiling import unoptimised
from lsm.core.model.bounded import MOST_CORRELATED, Bounded
from lsm.core.model.continuous import AbstractContinuous
from lsm.core.model.emissions import Poisson
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Observations
from lsm.data.visits import Visits
from lsm.errors import listing
from lsm.findings import Finding
from lsm.procedures.latent.outliers import missing_advice, named_cells
from lsm.procedures.latent.structure import Structure

# Shapes whose limit is a simpler family. Data of that family leave them no standard error.
LIMITING = ("size", "degrees_of_freedom")
_WIDER, _CLEARLY = 1.3, 3.0  # A variance over the Poisson's, and its excess in standard errors.
# The share of a state's variance that lies within cells. Beyond it, an sd is over 10% off.
_COARSE = 0.18
_FEWEST_VISITS = 30


def measure_warnings(
    model: LatentModel, beliefs: np.ndarray, visits: Visits, structure: Structure
) -> Iterator[Finding]:
    """`beliefs` is visits x states."""
    panel = None
    for k, (emission, names) in enumerate(zip(model.emissions, structure.blocks, strict=True)):
        if isinstance(emission, AbstractContinuous):
            yield from _collapsed(emission, names[0], beliefs, visits)
        elif isinstance(emission, Poisson) or (
            isinstance(emission, Bounded) and emission.approximate
        ):
            panel = panel or structure.panel(visits)
            check: Any = _overdispersed if isinstance(emission, Poisson) else coarse_scores
            yield from check(emission, names, beliefs, panel.observations[k])


def _overdispersed(
    emission: Poisson, names: Sequence[str], beliefs: np.ndarray, data: Observations
) -> Iterator[Finding]:
    """Dean and Lawless's score test, in each state."""
    rows, log_mean = len(beliefs), np.asarray(emission.log_mean)
    if data.inputs is not None:
        log_mean = np.asarray(unoptimised(_log_means)(emission, data.inputs))[:rows]
    weights, counts = beliefs * np.asarray(data.observed)[:rows], np.asarray(data.values)[:rows]
    mean = np.exp(log_mean)
    excess = weights * ((counts - mean) ** 2 - counts)
    # The sample's own spread keeps one rare count from deciding.
    variance = np.maximum(2 * (weights * mean**2).sum(axis=0), (excess**2).sum(axis=0))
    ratio = 1 + excess.sum(axis=0) / np.maximum((weights * mean).sum(axis=0), 1e-300)
    ratio = np.where(excess.sum(axis=0) > _CLEARLY * np.sqrt(variance), ratio, 1)
    if ratio.max() > _WIDER:
        state = int(ratio.argmax()) + 1
        yield Finding(
            "overdispersed",
            f"The variance of {names[0]!r}{f' in state {state}' * (len(ratio) > 1)} is "
            f"{ratio.max():.1f} times its mean, where a Poisson count's equals it. So intervals "
            f"are too narrow, and states may stand for mere noise. Use '{names[0]}:negbinomial'.",
            measure=names[0],
            state=state,
            ratio=ratio.max(),
        )


def _log_means(emission: Poisson, inputs: Any) -> Any:
    return jax.vmap(emission.with_inputs)(inputs).log_mean


def coarse_scores(
    emission: Bounded, names: Sequence[str], beliefs: np.ndarray, data: Observations
) -> Iterator[Finding]:
    """Within a cell, the approximation takes the whole sample's law for the state's."""
    data, rows = jax.tree.map(np.asarray, data), len(beliefs)
    within = np.asarray(emission.read(data).variance)[:rows] / emission.scale.value**2
    visits = beliefs.T @ data.observed[:rows]
    variances = np.diagonal(unoptimised(Bounded.standard_covariance)(emission), axis1=1, axis2=2)
    shares = beliefs.T @ (within * data.observed[:rows]) / np.maximum(visits, 1) / variances
    shares = np.where(visits < _FEWEST_VISITS, 0, shares)
    if shares.max() > _COARSE:
        state, place = divmod(int(shares.argmax()), len(names))
        ends = np.isin(data.values[:rows, place], emission.bounds.value[:, place])
        at_bound = beliefs[:, state] @ (ends & data.observed[:rows, place]) / visits[state, place]
        flagged = [
            name for name, share in zip(names, shares.T, strict=True) if max(share) > _COARSE
        ]
        yield Finding(
            "coarse-scores",
            f"Rounding and the bounds hide much of the spread of {listing(flagged)}: in state "
            f"{state + 1}, {at_bound:.0%} of {names[place]!r} is at a bound. With more than "
            f"{MOST_CORRELATED} correlated scores the likelihood is approximate, and that state's "
            "level and spread on the logit scale may be wrong. For the exact likelihood, use "
            "--covariance diagonal, or read those scores as ordinal.",
            measures=flagged,
            state=state + 1,
            at_bound=at_bound,
        )


def _collapsed(
    emission: AbstractContinuous, name: str, beliefs: np.ndarray, visits: Visits
) -> Iterator[Finding]:
    for state in np.flatnonzero(np.exp(2 * np.asarray(emission.log_spread)) < 9 * emission.floor):
        held = visits.table[name][beliefs[:, state] > 0.5].dropna()
        repeated = held[held.isin(held.mode().iloc[:1])]
        cause = f"It has closed in on {named_cells(repeated)}. {missing_advice(repeated)} "
        yield Finding(
            "variance-floor",
            f"In state {state + 1} the spread of {name!r} fell to its floor, on which the "
            f"log-likelihood now depends. {cause * (len(repeated) > 1)}If a value stands for a "
            "limit of detection, write it with its sign, as in <0.5. Or try fewer states.",
            state=state + 1,
            measure=name,
        )
