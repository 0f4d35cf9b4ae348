"""Starting values from the data: cluster the visits, then summarise each cluster."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np
import pandas as pd

from lsm.core.arrays import one_hot
from lsm.core.model.family import family_of
from lsm.core.model.latent import LatentModel
from lsm.core.model.rates import Rates
from lsm.core.model.states import Misclassified, Observed
from lsm.core.model.terms import Term, expand_terms
from lsm.core.panel.records import Panel
from lsm.core.parameters import Fixed
from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.procedures.latent import tuning
from lsm.procedures.latent.care import with_care
from lsm.procedures.latent.covariates import centre_and_scale
from lsm.procedures.latent.emission_starts import EmissionStarts
from lsm.procedures.latent.ending_starts import Ending, ending_cells, ending_rates
from lsm.procedures.latent.ordering import order_for_moves
from lsm.procedures.latent.prompted import with_crude_prompts
from lsm.procedures.latent.relief import less_means, with_crude_shift
from lsm.procedures.latent.structure import Structure


def starting_models(
    visits: Visits, panel: Panel, structure: Structure, seed: int
) -> Iterator[LatentModel]:
    """An endless supply of different starts, the most promising first."""
    rng = np.random.default_rng(seed)
    starts = _without_care(visits, panel, structure, rng)
    return with_care(starts, panel, rng) if structure.care_sees_state else starts


def _without_care(
    visits: Visits, panel: Panel, structure: Structure, rng: np.random.Generator
) -> Iterator[LatentModel]:
    summary = _Summary(visits, panel, structure)
    if visits.schema.state_measure is None:
        for attempt, weights in enumerate(_clustered(visits, structure, rng)):
            cells = ending_cells(visits, structure, rng, attempt)
            yield summary.from_endings(weights, cells) if cells else summary.model(weights)
    sets = visits.state_sets()
    shares = np.where(sets.all(axis=1, keepdims=True), np.nan, sets / sets.sum(axis=1)[:, None])
    shares = np.nan_to_num(table.carry_forward(visits, shares), nan=1 / structure.states)
    first = summary.model(_softened(shares))
    yield first
    # The record fixes the states, so only the rates and the errors can start elsewhere.
    while True:
        noise = rng.normal(0, tuning.RATE_JITTER, (len(structure.design), structure.moves.sum()))
        effects = first.rates.effects + np.linalg.lstsq(first.rates.design.value, noise)[0]
        emissions = tuple(
            replace(
                each, logits=each.logits + rng.normal(0, tuning.ERROR_JITTER, each.logits.shape)
            )
            if isinstance(each, Misclassified)
            else each
            for each in first.emissions
        )
        yield replace(first, rates=replace(first.rates, effects=effects), emissions=emissions)


def _softened(shares: np.ndarray) -> np.ndarray:
    return tuning.CONFIDENCE * shares + (1 - tuning.CONFIDENCE) / shares.shape[1]


def _clustered(
    visits: Visits, structure: Structure, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Weights of the states at each visit. An event or a closing row takes the visit's before."""
    states, features = structure.states, _features(visits)
    if structure.treatment_shift:
        features = less_means(features, table.previous_treatments(visits))
    ended = ~table.ordinary_visits(visits) & ~table.first_visits(visits)
    features[ended] = np.roll(features, 1, axis=0)[ended]
    # Averaging neighbouring visits brings out states that one visit's measures barely show.
    first, last = table.first_visits(visits)[:, None], table.last_visits(visits)[:, None]
    before = np.where(first, features, np.roll(features, 1, axis=0))
    after = np.where(last, features, np.roll(features, -1, axis=0))
    smoothed = (before + tuning.OWN_WEIGHT * features + after) / (tuning.OWN_WEIGHT + 2)
    later = ~first[:, 0]
    for attempt in count():
        points = smoothed if attempt % 2 else features
        labels = _cluster(points, states, rng, thorough=attempt < tuning.THOROUGH_STARTS)
        weights = _softened(np.eye(states)[labels])
        order = np.argsort(features[:, 0] @ weights / weights.sum(axis=0))
        counts = np.roll(weights, 1, axis=0)[later].T @ weights[later]
        if attempt < tuning.ORDERED_STARTS:
            order = order_for_moves(counts, structure.allowed, order)
        else:
            order = rng.permutation(states)
        yield weights[:, order]


def _features(visits: Visits) -> np.ndarray:
    columns = []
    for measure in visits.schema.measures:
        for values in table.numeric_columns(visits, measure).values():
            columns.append(family_of(measure).stabilised(values))
    frame = pd.DataFrame(np.column_stack(columns))
    return ((frame - frame.mean()) / frame.std()).fillna(0).to_numpy().clip(*tuning.FEATURE_RANGE)


def _cluster(
    points: np.ndarray, states: int, rng: np.random.Generator, thorough: bool
) -> np.ndarray:
    import sklearn.cluster  # Slow to import, and a recorded state needs none.

    # The jitter separates tied points, of which discrete measures have fewer than states.
    points = points + rng.normal(0, 0.05, points.shape)
    sample = points[rng.permutation(len(points))[: tuning.CLUSTERED_VISITS]]
    init, tries, steps = ("k-means++", 5, 50) if thorough else ("random", 1, 3)
    seed = int(rng.integers(2**31))
    found = sklearn.cluster.KMeans(
        states, init=init, n_init=tries, max_iter=steps, random_state=seed
    )
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        return found.fit(sample).predict(points)


class _Summary:
    """The model that describes each state's visits, given their weights. No covariate acts yet."""

    def __init__(self, visits: Visits, panel: Panel, structure: Structure) -> None:
        self.visits, self.structure = visits, structure
        self.emissions = EmissionStarts(visits, panel, structure)
        self.layout = structure.layout(visits.schema)
        self.rows, self.first = (
            structure.filled(visits).arrays(self.layout),
            table.first_visits(visits),
        )
        self.treatment, gaps = table.previous_treatments(visits), self.rows["gaps"]
        self.time_unit = float(np.median(gaps[gaps > 0]))
        read = ~table.last_visits(visits) | self.first
        self.rate_units = centre_and_scale(visits, self.rows["covariates"], read)

    @cached_property
    def initial_units(self) -> np.ndarray:
        return np.array(centre_and_scale(self.visits, self.rows["initial"], self.first))

    def model(self, weights: np.ndarray) -> LatentModel:
        emissions = self.emissions(weights)
        pairs = zip(emissions, self.emissions.panel.observations, strict=True)
        emissions = [with_crude_shift(*pair, weights) for pair in pairs]
        initial = weights[self.first].sum(axis=0) + 1
        if any(isinstance(emission, Observed) for emission in emissions):
            sets = self.visits.state_sets()[self.first]
            initial = (sets / sets.sum(axis=1, keepdims=True)).sum(axis=0)
        model = LatentModel.from_parameters(initial, self._crude_rates(weights), emissions)
        if self.layout.initial_covariates:
            units = self.initial_units
            slopes = np.zeros((units.shape[1], len(model.initial_logits)))
            model = replace(model, initial_slopes=slopes, initial_units=Fixed(units))
        return replace(model, layout=self.layout)

    def from_endings(self, weights: np.ndarray, cells: list[Ending]) -> LatentModel:
        """The first states are those of the visits before these endings."""
        weights = weights.copy()
        weights[:, : len(cells)] = np.transpose([cell.before for cell in cells])
        flat = self.model(np.full(weights.shape, 1 / weights.shape[1]))
        model = replace(flat, emissions=self.model(weights + 1e-6).emissions)
        return replace(model, rates=ending_rates(model.rates, cells))

    def _crude_rates(self, weights: np.ndarray) -> Rates:
        """Moves seen over time at risk, with each treatment shrunk towards the pooled rate."""
        structure, gaps, event = self.structure, self.rows["gaps"], self.rows["event"]
        exposure = np.minimum(gaps / self.time_unit, tuning.LONGEST_GAP)
        before = np.roll(weights, 1, axis=0)
        after = np.hstack([weights * (event < 0)[:, None], one_hot(event, len(self.layout.events))])
        groups = [self.treatment == code for code in range(len(self.layout.treatments))]
        moves = np.array([before[rows].T @ after[rows] for rows in groups])
        at_risk = np.array([exposure[rows] @ before[rows] for rows in groups])[:, :, None]
        pooled = (moves.sum(axis=0) + 0.1) / (at_risk.sum(axis=0) + 1)
        log_rates = np.log((moves + tuning.PRIOR_GAPS * pooled) / (at_risk + tuning.PRIOR_GAPS))
        design = structure.design
        if structure.effects:
            design = np.linalg.qr(design)[0] * np.sqrt(len(design) / design.shape[1])
        effects = np.linalg.lstsq(design, log_rates[:, structure.moves], rcond=None)[0]
        rates = Rates.create(effects, design, structure.moves, self.time_unit, np.zeros((1, 0)))
        mean, scale = self.rate_units
        periods = np.zeros(len(structure.rate_changes))  # Not centred: the first is the default.
        acts_on = structure.column_moves(self.visits.schema)
        acts_on = np.pad(acts_on, ((0, len(periods)), (0, 0)), constant_values=True)
        rates = with_crude_prompts(rates, self.visits, weights)
        if terms := structure.rate_terms:
            later = range(len(mean), len(mean) + len(periods))
            kept: list[Term] = [(("power", (place,), (1,)),) for place in later]
            rates = replace(
                rates, terms=(*terms, *kept), input_mean=Fixed(np.append(mean, periods))
            )
            mean, scale = expand_terms(terms, mean), structure.rate_columns(self.visits).std(axis=0)
        return rates.with_covariates([*mean, *periods], [*scale, *periods + 1], acts_on)
