"""Starting values from the data: cluster the visits, then summarise each cluster."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd

from lsm.core.model.emissions import FAMILIES
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import Emission, LatentModel
from lsm.core.model.rates import Rates
from lsm.core.panel.records import Panel
from lsm.core.panel.sizes import pad
from lsm.data import visits as table
from lsm.data.visits import Visits, baseline_covariates
from lsm.procedures.latent import tuning
from lsm.procedures.latent.ordering import order_for_moves
from lsm.procedures.latent.structure import Structure


def starting_models(
    visits: Visits, panel: Panel, structure: Structure, seed: int
) -> Iterator[LatentModel]:
    """An endless supply of different starts, the most promising first."""
    rng, states = np.random.default_rng(seed), structure.states
    features = _features(visits)
    # Averaging neighbouring visits brings out states that one visit's measures barely show.
    first, last = table.first_visits(visits)[:, None], table.last_visits(visits)[:, None]
    before = np.where(first, features, np.roll(features, 1, axis=0))
    after = np.where(last, features, np.roll(features, -1, axis=0))
    smoothed = (before + tuning.OWN_WEIGHT * features + after) / (tuning.OWN_WEIGHT + 2)
    later = ~first[:, 0]
    for attempt in count():
        points = smoothed if attempt % 2 else features
        labels = _cluster(points, states, rng, thorough=attempt < tuning.THOROUGH_STARTS)
        weights = tuning.CONFIDENCE * np.eye(states)[labels] + (1 - tuning.CONFIDENCE) / states
        order = np.argsort(features[:, 0] @ weights / weights.sum(axis=0))
        counts = np.roll(weights, 1, axis=0)[later].T @ weights[later]
        if attempt < tuning.ORDERED_STARTS:
            order = order_for_moves(counts, structure.allowed, order)
        else:
            order = rng.permutation(states)
        yield _summarise(visits, panel, structure, weights[:, order])


def _features(visits: Visits) -> np.ndarray:
    columns = []
    for measure in visits.schema.measures:
        for values in table.numeric_columns(visits, measure).values():
            columns.append(np.sqrt(values) if measure.family == "poisson" else values)
    frame = pd.DataFrame(np.column_stack(columns))
    return ((frame - frame.mean()) / frame.std()).fillna(0).to_numpy().clip(*tuning.FEATURE_RANGE)


def _cluster(
    points: np.ndarray, states: int, rng: np.random.Generator, thorough: bool
) -> np.ndarray:
    from sklearn.cluster import KMeans  # Slow to import, and only fitting needs it.

    # The jitter separates tied points, of which discrete measures have fewer than states.
    points = points + rng.normal(0, 0.05, points.shape)
    sample = points[rng.permutation(len(points))[: tuning.CLUSTERED_VISITS]]
    clusters = KMeans(
        states,
        init="k-means++" if thorough else "random",
        n_init=5 if thorough else 1,
        max_iter=50 if thorough else 3,
        random_state=int(rng.integers(2**31)),
    )
    return clusters.fit(sample).predict(points)


def _summarise(
    visits: Visits, panel: Panel, structure: Structure, weights: np.ndarray
) -> LatentModel:
    measures = {measure.name: measure for measure in visits.schema.measures}
    padded = pad(weights, len(panel.present))
    emissions: list[Emission] = []
    for block, data in zip(structure.blocks, panel.observations, strict=True):
        if structure.is_gaussian(block, visits.schema):
            lag, full = bool(structure.lags), structure.covariance == "full"
            emissions.append(
                Gaussian.start(data, padded, lag=lag, full=full, centre=structure.centre)
            )
        else:
            measure, seen = measures[block[0]], np.asarray(data.observed[:, 0])
            family = structure.custom.get(measure.name) or FAMILIES[measure.family]
            emissions.append(family.start(np.asarray(data.values[seen, 0]), padded[seen], measure))
    initial = weights[table.first_visits(visits)].sum(axis=0) + 1
    rates = _crude_rates(visits, structure, weights)
    return replace(LatentModel.from_parameters(initial, rates, emissions), layout=panel.layout)


def _crude_rates(visits: Visits, structure: Structure, weights: np.ndarray) -> Rates:
    """Moves seen over time at risk, with each treatment shrunk towards the pooled rate."""
    first, gaps = table.first_visits(visits), table.gaps(visits)
    time_unit = float(np.median(gaps[~first]))
    exposure = np.minimum(gaps / time_unit, tuning.LONGEST_GAP)
    before, treatment = np.roll(weights, 1, axis=0), table.previous_treatments(visits)
    groups = [treatment == code for code in range(len(visits.schema.treatments))]
    moves = np.array([before[rows].T @ weights[rows] for rows in groups])
    at_risk = np.array([exposure[rows] @ before[rows] for rows in groups])[:, :, None]
    pooled = (moves.sum(axis=0) + 0.1) / (at_risk.sum(axis=0) + 1)
    log_rates = np.log((moves + tuning.PRIOR_GAPS * pooled) / (at_risk + tuning.PRIOR_GAPS))[
        :, structure.allowed
    ]
    design = structure.design
    if structure.effects:
        design = np.linalg.qr(design)[0] * np.sqrt(len(design) / design.shape[1])
    baseline = baseline_covariates(visits, structure.rate_covariates)
    covariates = np.column_stack([np.zeros((len(visits), 0)), *baseline.values()])[first]
    effects = np.linalg.lstsq(design, log_rates, rcond=None)[0]
    return Rates.create(effects, design, structure.allowed, time_unit, covariates)
