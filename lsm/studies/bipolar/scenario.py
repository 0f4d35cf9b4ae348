"""An invented bipolar disorder, shaped like STEP-BD. Its numbers are no clinical evidence."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, PRNGKeyArray

from lsm.core.arrays import AnyArray
from lsm.core.chain.filtering import condition
from lsm.core.regime.state import State
from lsm.core.simulate.scenario import AbstractScenario, Moment, Protocol
from lsm.studies.bipolar import doses

MOODS = ("Depression", "Mania", "Mixed", "Hypomania", "Stable")
# Each item scores 0, 1 or 2.
ITEMS = {"sumd": [f"d{n}" for n in range(1, 10)], "summ": [f"m{n}" for n in range(1, 8)]}
SCORES = {score: " + ".join(items) for score, items in ITEMS.items()}
MEASURES = ("sumd:binomial(18)", "summ:binomial(14)", "depressed", "low_interest", "elevated")
COVARIATES = ("age", "bipolar_type")

_TRIALS = np.array([18, 14])
# In each mood: the two scores as shares of their range, then three shares of days.
_MEANS = np.array(
    [
        [0.55, 0.10, 0.70, 0.65, 0.13],
        [0.16, 0.62, 0.16, 0.14, 0.75],
        [0.50, 0.45, 0.55, 0.48, 0.50],
        [0.14, 0.34, 0.15, 0.15, 0.45],
        [0.12, 0.07, 0.16, 0.16, 0.12],
    ]
)
_FIRST = np.array([[0.35, 0.15, 0.12, 0.08, 0.30], [0.45, 0.03, 0.07, 0.15, 0.30]])  # By type.
# Moves in 1,000 days without a drug.
_RATES = np.array(
    [
        [0, 0.7, 1.5, 1.5, 9],
        [3, 0, 2, 4, 6],
        [4, 2, 0, 1.5, 5],
        [3, 4, 2, 0, 9],
        [8, 1.5, 1.5, 3, 0],
    ]
)
# Moves, then the effects on their log rates of each level of A, and of M.
_EFFECTS: list[tuple[Any, ...]] = [
    (([0], [4]), (0.6, 1.2, 1.2), (0.1, 0.1, -0.2)),  # Recovery from depression.
    (([1, 2, 3], [4]), (-0.3, -0.6, -0.9), (0.5, 1.0, 1.5)),  # From the other episodes.
    (([4], [0]), (-0.3, -0.3, -0.2), (-0.4, -0.9, -0.2)),  # Relapse into depression.
    (([0], [1, 2, 3]), (0.3, 0.6, 1.5), (-0.5, -1.0, -1.2)),  # A switch out of it.
    (([4], [1, 2, 3]), (0.6, 1.0, 1.4), (-0.5, -1.0, -1.1)),  # Relapse into the others.
]
_GAPS = np.arange(1, 181)
_GAP_CHANCES = _GAPS * np.exp(-_GAPS / 14) / (_GAPS * np.exp(-_GAPS / 14)).sum()
_STAY, _DROPOUT = 0.5, 0.02
_LEVELS = np.array(doses.COMBINATIONS)
PROTOCOL = Protocol(
    treatments=doses.TREATMENTS,
    measures=MEASURES,
    covariates=COVARIATES,
    levels={"bipolar_type": ("I", "II")},
    states=len(MOODS),
    most_visits=24,
    last_time=730,
    longest_gap=int(_GAPS[-1]),
)
MOOD_UTILITY = 2 - _MEANS[:, :2].sum(axis=1)


def _chances() -> np.ndarray:
    """Moods x measures x values: binomial scores, and beta-binomial percentages of days."""
    values, scores, days = np.arange(101), _MEANS[:, :2, None], _MEANS[:, 2:, None]
    binomial = scipy.stats.binom.pmf(values, _TRIALS[:, None], scores)
    return np.hstack([binomial, scipy.stats.betabinom.pmf(values, 100, 9 * days, 9 * (1 - days))])


class Bipolar(AbstractScenario):
    matrices: AnyArray  # treatments x gaps x moods x moods
    advantages: AnyArray  # moods x treatments, for a clinician who sees the mood.
    protocol: Protocol = eqx.field(static=True)

    @classmethod
    def create(cls) -> Self:
        rates = np.tile(_RATES / 1000, (len(_LEVELS), 1, 1))
        for moves, *by_class in _EFFECTS:
            total = sum(np.array([0, *each])[_LEVELS[:, k]] for k, each in enumerate(by_class))
            rates[:, *np.ix_(*moves)] *= np.exp(total)[:, None, None]
        generators = rates - np.eye(len(MOODS)) * rates.sum(axis=2, keepdims=True)
        matrices = scipy.linalg.expm(generators[:, None] * _GAPS[None, :, None, None])
        moves, values = np.einsum("g,agst->sat", _GAP_CHANCES, matrices), np.zeros(len(MOODS))
        for _ in range(200):  # Relative value iteration.
            advantages = moves @ (MOOD_UTILITY + values)
            values = advantages.max(axis=1) - advantages.max()
        return cls(protocol=PROTOCOL, matrices=matrices, advantages=advantages)

    def enrol(self, key: PRNGKeyArray) -> tuple[None, Moment]:
        keys = jax.random.split(key, 3)
        age = jnp.round(18 + 60 * jax.random.uniform(keys[0], (2,)).mean() ** 1.3)
        second = jax.random.bernoulli(keys[1], 0.3).astype(int)
        law = jnp.asarray(_FIRST)[second]
        return None, self._visit(keys[2], law, law, jnp.stack([age, second]), jnp.array(0))

    def advance(self, key: PRNGKeyArray, traits: None, now: Moment, treatment: Array) -> Moment:
        gap_key, visit_key = jax.random.split(key)
        index = (np.cumsum(_GAP_CHANCES)[:-1] < jax.random.uniform(gap_key)).sum()
        matrix = jnp.asarray(self.matrices)[treatment, index]
        laws = matrix[now.state], now.belief @ matrix
        return self._visit(visit_key, *laws, now.values[len(MEASURES) :], index + 1)

    def _visit(
        self, key: PRNGKeyArray, law: Array, predicted: Array, covariates: Array, gap: Array
    ) -> Moment:
        uniform = jax.random.uniform(key, (1 + len(MEASURES),))
        mood = (jnp.cumsum(law)[:-1] < uniform[0]).sum()
        totals = jnp.asarray(_chances().cumsum(axis=2))[mood]
        measures = (totals[:, :-1] < uniform[1:, None]).sum(axis=1)
        logs = jnp.asarray(np.log(_chances() + 1e-300))[:, np.arange(len(MEASURES)), measures]
        values = jnp.concatenate([measures, covariates])
        return Moment(mood, values, condition(predicted, logs.sum(axis=1)), gap)

    def care(self, state: State) -> Array:
        """Half the time the last treatment goes on. Otherwise the scores sway the choice."""
        low, high = state["sumd"] / _TRIALS[0] - 0.25, state["summ"] / _TRIALS[1] - 0.15
        leans = 0.6 * (low - high) + 0.1 * state["bipolar_type"], 0.6 * high - state["age"] / 600
        fresh = jax.nn.softmax(_LEVELS @ jnp.stack(leans))
        return _STAY * state.previous + (1 - _STAY * state.previous.sum()) * fresh

    def best(self, state: State) -> Array:
        return jax.nn.one_hot((state.belief @ self.advantages).argmax(), len(_LEVELS))

    def dropout(self, traits: None, now: Moment, visit: Array) -> Array:
        return jnp.asarray(_DROPOUT)

    def utility(self, state: State, treatment: Array, following: State) -> Array:
        return 2 - following["sumd"] / _TRIALS[0] - following["summ"] / _TRIALS[1]

    def fit_options(self) -> dict[str, Any]:
        return {"lags": 0, "covariance": "diagonal", "treatment_design": doses.treatment_design()}
