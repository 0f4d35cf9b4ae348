"""A fitted model as a scenario.

Each simulated patient borrows the baseline covariates and the number of visits of a random real
one. Gaps are drawn from all the recorded gaps, and care follows a fitted propensity model.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from lsm.api.fit import Fit
from lsm.core.chain.filtering import filter_beliefs
from lsm.core.chain.online import Tracker, regressors
from lsm.core.panel.sizes import pad
from lsm.core.regime.propensity import Propensity
from lsm.core.regime.state import Encoder, State
from lsm.core.regime.utility import UtilityFunction
from lsm.core.simulate.scenario import AbstractScenario, Moment, Protocol
from lsm.data import visits as table
from lsm.errors import InputError
from lsm.precision import in_float64, to_host
from lsm.procedures.regimes.translation import Expression


class FittedScenario(AbstractScenario):
    tracker: Tracker
    baselines: Array  # Each real patient's first values.
    lengths: Array
    gaps: Array
    propensity: Propensity | None  # None where there is no choice of treatment.
    mean: Array
    scale: Array
    rule: UtilityFunction
    protocol: Protocol = eqx.field(static=True)

    @classmethod
    @in_float64
    def of(cls, fit: Fit, utility: str | UtilityFunction) -> Self:
        visits, first = fit.visits, table.first_visits(fit.visits)
        gaps, lengths = table.gaps(visits)[~first], np.bincount(table.patient_codes(visits))
        if not len(gaps):
            raise InputError("No patient of this fit has a second visit, so no gap is known.")
        protocol = _protocol(fit, gaps, int(lengths.max()))
        encoder = Encoder.learn(visits)
        belief = np.asarray(filter_beliefs(fit.model, fit.panel_of(visits)))
        feasible = np.ones((len(visits), len(visits.schema.treatments)), bool)
        states = encoder.states(visits, belief, feasible)
        given: Any = pad(table.treatment_codes(visits), len(belief), -1)
        recorded: Any = np.maximum(given, 0), (given >= 0).astype(float), states.feasible
        care = to_host(Propensity.fit(states, *recorded)[0]) if feasible.shape[1] > 1 else None
        columns = [states[v.name][: len(visits)][first] for v in visits.schema.variables]
        arrays: Any = (
            to_host(Tracker.of(fit, protocol.longest_gap)),
            *(np.column_stack(columns), lengths, gaps),
            care and eqx.tree_at(lambda model: model.possible, care, feasible[:1]),
            *(encoder.mean, encoder.scale),
            Expression.of(utility, visits, fit.states) if isinstance(utility, str) else utility,
        )
        return cls(*arrays, protocol)  # type: ignore[call-arg]

    def enrol(self, key: PRNGKeyArray) -> tuple[Array, Moment]:
        patient_key, visit_key = jax.random.split(key)
        patient = jax.random.randint(patient_key, (), 0, len(self.lengths))
        before = Moment(
            jnp.array(0), self.baselines[patient], self.tracker.model.initial, jnp.zeros(())
        )
        return self.lengths[patient], self._visit(visit_key, before, jnp.array(-1), before.gap)

    def advance(self, key: PRNGKeyArray, traits: Array, now: Moment, treatment: Array) -> Moment:
        gap_key, visit_key = jax.random.split(key)
        return self._visit(visit_key, now, treatment, jax.random.choice(gap_key, self.gaps))

    def _visit(self, key: PRNGKeyArray, now: Moment, treatment: Array, gap: Array) -> Moment:
        state_key, measure_key = jax.random.split(key)
        matrix = self.tracker.matrix(treatment, gap, now.values)
        state = jax.random.categorical(state_key, jnp.log(matrix[now.state]))
        values = self.tracker.draw(measure_key, state, now.values, treatment >= 0)
        belief = self.tracker.update(now.belief, matrix, values, now.values, treatment >= 0)
        return Moment(state, values, belief, gap)

    def care(self, state: State) -> Array:
        if self.propensity is None:
            return jnp.ones(1)
        one_visit = jax.tree.map(lambda leaf: leaf[None], self._with_features(state))
        return jnp.exp(self.propensity.log_probabilities(one_visit)[0])

    def dropout(self, traits: Array, now: Moment, visit: Array) -> Array:
        return (visit + 1 >= traits).astype(float)

    def utility(self, state: State, treatment: Array, following: State) -> Array:
        return self.rule(self._with_features(state), treatment, self._with_features(following))

    def _with_features(self, state: State) -> State:
        variables = self.tracker.variables
        values = jnp.stack([state[variable.name] for variable in variables])
        return state.replace(features=(regressors(variables, values) - self.mean) / self.scale)


def _protocol(fit: Fit, gaps: np.ndarray, most_visits: int) -> Protocol:
    schema = fit.visits.schema
    whole = (gaps % 1 == 0).all() and gaps.max() <= 1000
    return Protocol(
        treatments=schema.treatments,
        measures=[measure.written for measure in schema.measures],
        covariates=[covariate.name for covariate in schema.covariates],
        levels={v.name: v.levels for v in schema.variables if v.levels},
        states=fit.states,
        most_visits=most_visits,
        longest_gap=int(gaps.max()) if whole else None,
    )
