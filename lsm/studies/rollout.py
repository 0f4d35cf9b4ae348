"""The true value of a regime in a scenario, by following many simulated patients."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lsm.analysis.result import Analysis
from lsm.latent.filtering import condition, predict
from lsm.latent.model import LatentModel
from lsm.latent.transitions import transition_matrices
from lsm.precision import in_float64
from lsm.regimes.policies import AbstractPolicy, policy_probabilities
from lsm.regimes.state import State
from lsm.studies import scenarios
from lsm.studies.scenarios import Moment, Scenario, observation
from lsm.studies.simulator import AbstractClinician, Course

DISCOUNT = 0.9
BURN_IN, LONG_RUN = 40, 160  # Visits. After 160, the discount leaves out less than 1e-7.


class LearnedRegime(AbstractClinician):
    """A learned policy with its own fitted filter. It sees the measures and gaps, no truth."""

    model: LatentModel
    matrices: Array  # For each treatment and each whole number of days.
    policy: AbstractPolicy
    mean: Array
    scale: Array
    stochastic: Array

    @classmethod
    @in_float64
    def of(cls, analysis: Analysis) -> Self:
        assert analysis.fit is not None and isinstance(analysis.regime, AbstractPolicy)
        model, encoder = analysis.fit.model, analysis._encoder
        arrays: Any = encoder.mean, encoder.scale, np.asarray(analysis.settings.stochastic)
        return cls(model, _daily_matrices(model), analysis.regime, *arrays)  # type: ignore[call-arg]

    def blank_memory(self) -> Any:
        return self.model.initial, jnp.zeros(len(scenarios.MEASURES))

    def decide(
        self, scenario: Scenario, memory: Any, now: Moment, previous: Array
    ) -> tuple[Array, Any]:
        belief, earlier = memory
        # The first visit's gap is zero, whose matrix is the identity.
        predicted = predict(belief, self.matrices[previous, now.gap])
        log_densities = self.model.log_densities([observation(now.measures, earlier, now.gap > 0)])
        belief = condition(predicted, log_densities[0])
        state = State(
            belief=belief,
            features=(now.measures - self.mean) / self.scale,
            previous=jax.nn.one_hot(previous, len(self.matrices)),
            feasible=jnp.ones(len(self.matrices), bool),
            columns=dict(zip(scenarios.MEASURES, now.measures, strict=True)),
        )
        one_visit = jax.tree.map(lambda leaf: leaf[None], state)
        return policy_probabilities(self.policy, one_visit, self.stochastic)[0], (
            belief,
            now.measures,
        )


@jax.jit
def _daily_matrices(model: LatentModel) -> Array:
    generators = jax.vmap(model.rates.generator)(jnp.arange(len(scenarios.TREATMENTS)))
    return jax.vmap(transition_matrices, (0, None))(
        generators, jnp.arange(scenarios.LONGEST_GAP + 1.0)
    )


class Returns(NamedTuple):
    """Each patient's long-run result, with no dropout and no last day."""

    discounted: np.ndarray
    average: np.ndarray


def returns(course: Course) -> Returns:
    utility = np.asarray(course.utility)
    return Returns(
        utility @ DISCOUNT ** np.arange(utility.shape[1]), utility[:, BURN_IN:].mean(axis=1)
    )
