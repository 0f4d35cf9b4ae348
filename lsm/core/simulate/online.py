"""The filter one complete visit at a time, for a patient whose future is not yet known."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from lsm.core.arrays import AnyArray
from lsm.core.chain.filtering import condition, predict
from lsm.core.chain.kernel import gap_kernel
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Observations
from lsm.core.regime.state import regressors
from lsm.schema.variables import Variable

Values = Float[AnyArray, " variables"]  # The measures, then the covariates; labels by position.


def observation(measures: AnyArray, previous: AnyArray, has_previous: Any) -> Observations:
    """One complete visit, for an emission's `log_densities`."""
    complete = jnp.ones((1, len(measures)), bool)
    lagged = previous[None], complete & has_previous
    return Observations(measures[None], complete, *lagged, complete, jnp.zeros(1, int))


class Tracker(eqx.Module):
    """A fitted model that reads a vector of values. `treatment` is -1 before a first visit."""

    model: LatentModel
    table: Float[AnyArray, "treatments gaps states states"] | None
    variables: tuple[Variable, ...] = eqx.field(static=True)
    blocks: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    drivers: tuple[int, ...] = eqx.field(static=True)  # The rate covariates.
    starters: tuple[int, ...] = eqx.field(static=True, default=())  # The initial covariates.
    prompted: int | None = eqx.field(static=True, default=None)  # The mark of a prompted visit.

    @classmethod
    def create(
        cls,
        model: LatentModel,
        variables: tuple[Variable, ...],
        blocks: Sequence[Sequence[str]],
        rate_covariates: Sequence[str] = (),
        longest_gap: int | None = None,
        initial_covariates: Sequence[str] = (),
    ) -> Self:
        """With `longest_gap`, gaps are whole numbers and their matrices are computed once."""
        place = [variable.name for variable in variables].index
        table = None
        if longest_gap and not rate_covariates:
            table = _by_treatment(model, np.arange(longest_gap + 1.0))
        places = tuple(tuple(map(place, block)) for block in blocks)
        drivers, starters = (tuple(map(place, e)) for e in (rate_covariates, initial_covariates))
        prompted = model.layout and model.layout.prompted
        mark = place(prompted) if prompted else None
        return cls(model, table, variables, places, drivers, starters, mark)

    def is_prompted(self, values: Values) -> AnyArray:
        return jnp.array(False) if self.prompted is None else values[self.prompted] == 1

    def marked(self, values: Values, prompted: Any) -> Values:
        return values if self.prompted is None else values.at[self.prompted].set(1.0 * prompted)

    def inputs(self, places: tuple[int, ...], values: Values) -> AnyArray:
        """The regressors of the covariates in these places."""
        chosen = tuple(self.variables[index] for index in places)
        return regressors(chosen, values[jnp.array(places, int)])

    def initial(self, values: Values) -> AnyArray:
        if not self.starters:
            return self.model.initial
        return self.model.initial_given(self.inputs(self.starters, values)[None])[0]

    def matrix(self, treatment: AnyArray, gap: AnyArray, values: Values) -> AnyArray:
        """From the state at the previous visit to the state now, with no event between."""
        if self.table is not None:
            moved = jnp.asarray(self.table)[treatment, gap.astype(int)]
        elif self.drivers:
            moved = _kernels(self.model, treatment, self.inputs(self.drivers, values), gap[None])[0]
        else:
            moved = _by_treatment(self.model, gap[None], True)[treatment, 0]
        if self.prompted is not None:
            moved *= jnp.where(self.is_prompted(values), self.model.rates.visit_rates, 1)[None]
        return jnp.where(treatment < 0, self.initial(values)[None], moved)

    def update(
        self, belief: AnyArray, matrix: AnyArray, values: Values, earlier: Values, has_earlier: Any
    ) -> AnyArray:
        blocks = map(jnp.array, self.blocks)
        seen = [observation(values[block], earlier[block], has_earlier) for block in blocks]
        return condition(predict(belief, matrix), self.model.log_densities(seen)[0])

    def draw(self, key: PRNGKeyArray, state: AnyArray, earlier: Values, has_earlier: Any) -> Values:
        """New measures in this state of any class, beside the same covariates."""
        state = state % self.model.states
        values, keys = earlier, jax.random.split(key, len(self.blocks))
        for emission, places, own in zip(self.model.emissions, self.blocks, keys, strict=True):
            block = jnp.array(places)
            if isinstance(emission, Gaussian):
                drawn = emission.draw(own, state, earlier[block], jnp.asarray(has_earlier))
            else:
                drawn = emission.draw(own, state)
            values = values.at[block].set(drawn.astype(float))
        return values


def _kernels(
    model: LatentModel, treatment: AnyArray, inputs: Any, gaps: AnyArray, shared: bool = False
) -> AnyArray:
    generator, leaving = (
        model.rates.generator(treatment, inputs),
        model.rates.leaving(treatment, inputs),
    )
    return gap_kernel(generator, gaps.astype(float), leaving, shared)


@eqx.filter_jit
def _by_treatment(model: LatentModel, gaps: AnyArray, shared: bool = False) -> AnyArray:
    treatments = jnp.arange(len(model.rates.design.value))
    return jax.vmap(lambda treatment: _kernels(model, treatment, None, gaps, shared))(treatments)
