"""Reasons to distrust a fitted model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lsm.compiling import compiled
from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import listing
from lsm.latent.estimates import describe
from lsm.latent.gaussian import Gaussian
from lsm.latent.maximise import Maximum
from lsm.latent.structure import Structure

_FEWEST_VISITS = 10
_FEWEST_MOVES = 0.1
_SAME_PEAK = 2.0  # In log-likelihood.


def fit_warnings(
    maximum: Maximum,
    beliefs: np.ndarray,
    estimates: pd.DataFrame,
    visits: Visits,
    structure: Structure,
) -> Iterator[str]:
    if maximum.problem:
        yield (
            f"The latent model did not converge: {maximum.problem}. Do not rely on it. "
            "Try fewer states, or raise --max-iterations or --restarts."
        )
    best, *others = maximum.finalists
    if others and best - max(others) > _SAME_PEAK:
        yield (
            f"Only one start reached the best log-likelihood; the next fell "
            f"{best - max(others):,.1f} short. A higher peak may exist. "
            "Raise --restarts to check."
        )
    for state, total in enumerate(beliefs.sum(axis=0), 1):
        if total < _FEWEST_VISITS:
            yield f"State {state} is nearly empty: it holds {total:.1f} visits. Try fewer states."
    yield from _unidentified(estimates, beliefs, visits)
    gaussian = maximum.model.emissions[0]
    if isinstance(gaussian, Gaussian):
        yield from _gaussian_warnings(gaussian, structure.blocks[0], structure.centre)


def _unidentified(estimates: pd.DataFrame, beliefs: np.ndarray, visits: Visits) -> Iterator[str]:
    if estimates.identified.all():
        return
    treatment, exposure = table.previous_treatments(visits), np.roll(beliefs, 1, axis=0)
    exposure = exposure * table.gaps(visits)[:, None]
    zero, loose = [], []
    for row in estimates[~estimates.identified].itertuples():
        if row.parameter == "rate":
            at_risk = exposure[treatment == visits.schema.treatment_index(row.of), row.state - 1]
            if row.estimate * at_risk.sum() < _FEWEST_MOVES and np.count_nonzero(at_risk) > 0:
                zero.append(f"{row.state}>{row.to} under treatment {row.of}")
                continue
        loose.append(describe(row))
    if zero:
        yield (
            f"Rates estimated at zero, which have no standard error: {listing(zero, 6)}. "
            "If such moves cannot happen, rule them out with --transitions."
        )
    if loose:
        yield (
            "The information matrix is singular or nearly so. These parameters are at a boundary "
            f"or not identified by the data, and have no standard error: {listing(loose, 6)}."
        )


def _gaussian_warnings(emission: Gaussian, names: tuple[str, ...], centre: bool) -> Iterator[str]:
    variances, directions = np.linalg.eigh(compiled(Gaussian.standard_covariance)(emission))
    for state in np.flatnonzero(variances[:, 0] < 10 * emission.floor):
        name = names[np.abs(directions[state, :, 0]).argmax()]
        yield (
            f"In state {state + 1} the variance of {name!r} fell to its floor: the state has "
            "closed in on repeated or perfectly predicted values. The log-likelihood depends on "
            "that floor. Another family, or fewer states, may suit the measure better."
        )
    far = np.abs(emission.location.value) > 2 * emission.scale.value
    if emission.lag is not None and not centre and far.any():
        yield (
            f"The values of {listing(np.array(names)[far].tolist())} lie far from zero, yet a "
            "first visit is modelled as if the previous value were zero. That can distort the lag "
            "and the states. Use --centre."
        )
