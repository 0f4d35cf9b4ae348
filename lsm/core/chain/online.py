"""The filter one complete visit at a time, for a patient whose future is not yet known."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from lsm.core.chain.filtering import condition, predict
from lsm.core.chain.kernel import transition_matrices
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Observations
from lsm.data.schema import Variable
from lsm.procedures.latent.record import FittedModel

Values = Float[Array, " variables"]  # The measures, then the covariates; labels by position.


def observation(measures: Array, previous: Array, has_previous: Any) -> Observations:
    """One complete visit, for an emission's `log_densities`."""
    complete = jnp.ones((1, len(measures)), bool)
    lagged = previous[None], complete & has_previous
    return Observations(measures[None], complete, *lagged, complete, jnp.zeros(1, int))


def regressors(variables: tuple[Variable, ...], values: Array) -> Array:
    """Each value itself, or an indicator for each of its levels after the first."""
    parts = (
        value == jnp.arange(1, len(variable.levels)) if variable.levels else value[None]
        for variable, value in zip(variables, values, strict=True)
    )
    return jnp.concatenate([jnp.zeros(0), *parts])


class Tracker(eqx.Module):
    """A fitted model that reads a vector of values. `treatment` is -1 before a first visit."""

    model: LatentModel
    table: Float[Array, "treatments gaps states states"] | None
    variables: tuple[Variable, ...] = eqx.field(static=True)
    blocks: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    drivers: tuple[int, ...] = eqx.field(static=True)  # The rate covariates.

    @classmethod
    def of(cls, fit: FittedModel, longest_gap: int | None) -> Self:
        """With `longest_gap`, gaps are whole numbers and their matrices are computed once."""
        variables, structure = fit.visits.schema.variables, fit.structure
        place = {variable.name: index for index, variable in enumerate(variables)}
        blocks = tuple(tuple(place[name] for name in block) for block in structure.blocks)
        drivers = tuple(place[name] for name in structure.rate_covariates)
        table = None if longest_gap is None or drivers else _table(fit.model, longest_gap)
        return cls(fit.model, table, variables, blocks, drivers)

    def matrix(self, treatment: Array, gap: Array, values: Values) -> Array:
        """From the state at the previous visit to the state now."""
        if self.table is not None:
            moved = jnp.asarray(self.table)[treatment, gap.astype(int)]
        else:
            drivers = tuple(self.variables[index] for index in self.drivers)
            covariates = regressors(drivers, values[jnp.array(self.drivers, int)])
            generator = self.model.rates.generator(treatment, covariates)
            moved = transition_matrices(generator, gap.astype(float)[None])[0]
        return jnp.where(treatment < 0, self.model.initial[None], moved)

    def update(
        self, belief: Array, matrix: Array, values: Values, earlier: Values, has_earlier: Any
    ) -> Array:
        blocks = map(jnp.array, self.blocks)
        seen = [observation(values[block], earlier[block], has_earlier) for block in blocks]
        return condition(predict(belief, matrix), self.model.log_densities(seen)[0])

    def draw(self, key: PRNGKeyArray, state: Array, earlier: Values, has_earlier: Any) -> Values:
        """New measures in this state, beside the same covariates."""
        values, keys = earlier, jax.random.split(key, len(self.blocks))
        for emission, places, own in zip(self.model.emissions, self.blocks, keys, strict=True):
            block = jnp.array(places)
            if isinstance(emission, Gaussian):
                drawn = emission.draw(own, state, earlier[block], has_earlier)
            else:
                drawn = emission.draw(own, state)
            values = values.at[block].set(drawn.astype(float))
        return values


@eqx.filter_jit
def _table(model: LatentModel, longest_gap: int) -> Array:
    generators = jax.vmap(model.rates.generator)(jnp.arange(len(model.rates.design.value)))
    return jax.vmap(transition_matrices, (0, None))(generators, jnp.arange(longest_gap + 1.0))
