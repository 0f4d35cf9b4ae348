"""A latent model as a scenario."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from lsm.core.arrays import AnyArray, namespace, take
from lsm.core.model.latent import LatentModel
from lsm.core.panel.layout import default_blocks
from lsm.core.regime.state import Standardiser, State, regressors
from lsm.core.regime.utility import UtilityFunction
from lsm.core.simulate.online import Tracker
from lsm.core.simulate.scenario import AbstractScenario, Moment, Protocol
from lsm.errors import InputError


class ModelScenario(AbstractScenario):
    """Each patient takes a random row of `baselines` and `lengths`, and each gap one of `gaps`."""

    protocol: Protocol = eqx.field(static=True)
    tracker: Tracker
    baselines: Float[AnyArray, "kinds variables"]  # Only the covariates count.
    lengths: Int[AnyArray, " kinds"]  # The number of visits.
    gaps: Float[AnyArray, " gaps"]
    standardiser: Standardiser
    care_function: Callable[[State], AnyArray]
    utility_function: UtilityFunction

    @classmethod
    def create(
        cls,
        model: LatentModel,
        protocol: Protocol,
        *,
        gaps: Any,
        care: Callable[[State], AnyArray],
        utility: UtilityFunction,
    ) -> Self:
        """For a protocol with no covariates. The emissions are in `make_panel`'s default order."""
        schema, variables = protocol.schema, protocol.schema.variables
        blocks, treatments = default_blocks(schema), len(model.rates.design.value)
        ours = model.hidden_size, model.classes, treatments, len(model.emissions)
        theirs = protocol.hidden_size, protocol.classes, len(schema.treatments), len(blocks)
        if schema.covariates or len(model.rates.slope_matrix) or ours != theirs:
            raise InputError(
                "The model and the protocol need the same states, classes, treatments and blocks "
                "of measures, and no covariates. For covariates, subclass AbstractScenario."
            )
        if model.rates.events or model.rates.prompts is not None:
            raise InputError(
                "For a scenario with a terminal event or prompted visits, subclass "
                "AbstractScenario."
            )
        baselines = np.zeros((1, len(variables)))
        zeros = 0 * regressors(variables, baselines[0])
        tracker = Tracker.create(model, variables, blocks, (), protocol.longest_gap)
        arrays = baselines, np.array([protocol.most_visits]), namespace(gaps).asarray(gaps, float)
        return cls(
            protocol, tracker, *arrays, Standardiser(variables, zeros, zeros + 1), care, utility
        )

    def enrol(self, key: PRNGKeyArray) -> tuple[AnyArray, Moment]:
        patient_key, visit_key = jax.random.split(key)
        kind = jax.random.randint(patient_key, (), 0, len(self.lengths))
        baseline, length = take((self.baselines, self.lengths), kind)
        before = Moment(jnp.array(0), baseline, self.tracker.model.initial, jnp.zeros(()))
        return length, self._visit(visit_key, before, jnp.array(-1), before.gap)

    def advance(
        self, key: PRNGKeyArray, traits: AnyArray, now: Moment, treatment: AnyArray
    ) -> Moment:
        gap_key, visit_key = jax.random.split(key)
        return self._visit(visit_key, now, treatment, jax.random.choice(gap_key, self.gaps))

    def _visit(self, key: PRNGKeyArray, now: Moment, treatment: AnyArray, gap: AnyArray) -> Moment:
        state_key, measure_key = jax.random.split(key)
        matrix = self.tracker.matrix(treatment, gap, now.values)
        state = jax.random.categorical(state_key, jnp.log(matrix[now.state]))
        values = self.tracker.draw(measure_key, state, now.values, treatment >= 0)
        belief = self.tracker.update(now.belief, matrix, values, now.values, treatment >= 0)
        return Moment(state, values, belief, gap)

    def care(self, state: State) -> AnyArray:
        return self.care_function(self._with_features(state))

    def dropout(self, traits: AnyArray, now: Moment, visit: AnyArray) -> AnyArray:
        return (visit + 1 >= traits).astype(float)

    def utility(self, state: State, treatment: AnyArray, following: State) -> AnyArray:
        now, later = self._with_features(state), self._with_features(following)
        return self.utility_function(now, treatment, later)

    def _with_features(self, state: State) -> State:
        return state.replace(features=self.standardiser.features(self.standardiser.values(state)))
