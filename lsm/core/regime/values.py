"""The linear value model's regressors (phi), freed of their exact dependencies."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from lsm import limits
from lsm.core import tuning
from lsm.core.arrays import AnyArray, constant, namespace
from lsm.core.regime.basis import Basis
from lsm.core.regime.state import State, at_visits, expand


class ValueTerms(eqx.Module):
    """The basis, and whatever else drives the choice of treatment.

    Where the previous treatment does, a visit without one is a state of its own kind: its value
    turns on the regime's first choice, so it shares no coefficient with the later visits. One
    constant gives the mean value of all first visits, if their propensities are right. Slopes for
    their `case_mix` do without that, and serve any other mix of them.
    A treatment that lasts may suit some states and not others, which needs slopes `by_treatment`.

    A regime's value is curved in an uncertain belief: it is worth more to know than to guess. So
    the beliefs' products join the basis at `degree` 2. At 3 so do their cubes, and their products
    with the features, as when a measure is held through a gap whose length the state decides.
    """

    basis: Basis
    sticky: bool = eqx.field(static=True, default=False)
    case_mix: bool = eqx.field(static=True, default=False)
    by_treatment: bool = eqx.field(static=True, default=False)
    degree: int = eqx.field(static=True, default=1)

    def __call__(self, state: State) -> Float[AnyArray, " terms"]:
        terms = jnp.concatenate([jnp.ravel(self.basis(state)).astype(float), state.feasible])
        # Beliefs sum to one, so the squares follow from the products.
        belief, pairs = state.hidden, np.triu_indices(len(state.hidden), 1)
        further = jnp.append(belief**3, tuning.FEATURE_SCALE * jnp.outer(belief, state.features))
        curves = [belief[pairs[0]] * belief[pairs[1]], further][: self.degree - 1]
        if not self.sticky:
            return jnp.concatenate([terms, *curves])
        later = state.previous.sum()
        slopes = jnp.outer(state.previous, terms).ravel() if self.by_treatment else later * terms
        first = [(1 - later) * terms] * self.case_mix
        return jnp.concatenate([slopes, *(later * e for e in curves), state.previous, *first])

    def curves(self, states: State) -> Int[np.ndarray, " curves"]:
        """The positions of the terms that `degree` adds."""
        if self.degree == 1:
            return np.arange(0)
        plain = count_terms(self.basis, states)
        start = plain * (states.previous.shape[1] if self.sticky and self.by_treatment else 1)
        return start + np.arange(count_terms(self.basis, states, self.degree) - plain)


def count_terms(basis: Basis, states: State, degree: int = 1) -> int:
    return eqx.filter_eval_shape(expand, ValueTerms(basis, degree=degree), states).shape[1]


def whitening(
    rows: Float[AnyArray, "rows terms"], weight: Float[AnyArray, " rows"], rescale: bool, least: Any
) -> tuple[Float[AnyArray, " terms"], Float[AnyArray, "terms features"]]:
    """A mean and a matrix that make the rows uncorrelated, with unit variance.

    A combination whose variance is below `least` becomes a column of zeros, so that shapes do not
    depend on the data. With `rescale`, that is judged after standardising each column.
    """
    xp, rows, share = namespace(rows, weight), constant(rows), constant(weight / weight.sum())
    mean = share @ rows
    covariance = ((rows - mean[None]).T * share[None]) @ (rows - mean[None])
    spread = xp.sqrt(xp.diagonal(covariance))
    varies = spread > xp.finfo(spread.dtype).eps ** 0.7 * xp.abs(mean)
    scale = varies / xp.where(varies & rescale, spread, 1)
    variances, directions = xp.linalg.eigh(covariance * xp.outer(scale, scale))
    lengths = (variances > least) / xp.sqrt(xp.maximum(variances, least))
    return mean, scale[:, None] * directions * lengths[None]


def nested_whitening(
    rows: Float[AnyArray, "rows terms"],
    weight: Float[AnyArray, " rows"],
    rescale: bool,
    least: Any,
    extra: Int[np.ndarray, " extra"],
) -> tuple[Float[AnyArray, " terms"], Float[AnyArray, "terms features"]]:
    """As `whitening`, but the `extra` columns bring only what the others lack.

    The others then stay exactly in the span. A long-run average needs that of any column that marks
    groups that never mix, since its coefficient is huge.
    """
    if not len(extra):
        return whitening(rows, weight, rescale, least)
    xp, rows, share = namespace(rows, weight), constant(rows), constant(weight / weight.sum())
    mean, columns = share @ rows, np.eye(rows.shape[1], dtype=rows.dtype)
    centred, plain = rows - mean[None], np.delete(columns, extra, axis=1)
    first = plain @ whitening(rows @ plain, weight, rescale, least)[1]
    rest = columns[:, extra] - first @ (((centred @ first).T * share[None]) @ centred[:, extra])
    second = rest @ whitening(centred @ rest, weight, False, least)[1]
    return mean, xp.concatenate([first, second], axis=1)


class ValueFeatures(eqx.Module):
    """Centred, uncorrelated combinations of the terms, none of them constant."""

    terms: ValueTerms
    mean: Float[AnyArray, " terms"]
    whitening: Float[AnyArray, "terms features"]

    @classmethod
    def learn(
        cls,
        terms: ValueTerms,
        states: State,
        starts: Bool[AnyArray, " visits"],
        rescale: bool = False,
    ) -> Self:
        """`starts` marks the visits that start a transition. `rescale` is for unknown units."""
        count = count_terms(terms.basis, states, terms.degree)
        limits.check(count, limits.BASIS_FUNCTIONS, "basis functions", "Use the linear basis.")
        used = 1.0 * (starts | namespace(starts).roll(starts, 1))
        # A combination with less than a tenth of one visit's spread cannot be estimated.
        rows, least = at_visits(terms, states), 0.1 / used.sum()
        found = cls(terms, *nested_whitening(rows, used, rescale, least, terms.curves(states)))
        # Columns of zeros would then cost more than compiling for another shape.
        large = namespace(found) is np and len(rows) >= tuning.LARGE_COHORT and found.kept.any()
        return found.narrowed() if large else found

    def narrowed(self) -> Self:
        """Without the columns of zeros. Its shape then depends on the data."""
        return replace(self, whitening=self.whitening[:, self.kept])

    def __call__(self, state: State) -> Float[AnyArray, " terms"]:
        return (self.terms(state) - self.mean) @ self.whitening

    @property
    def kept(self) -> Bool[AnyArray, " features"]:
        return (self.whitening != 0).any(axis=0)
