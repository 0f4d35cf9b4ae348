"""The linear value model's regressors, freed of their exact dependencies."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lsm import limits
from lsm.core.regime.basis import Basis, expand
from lsm.core.regime.state import State
from lsm.errors import InputError


class _Regressors(eqx.Module):
    """The basis, and whatever else drives the choice of treatment."""

    basis: Basis
    first_treatments: Array | None  # None leaves the previous treatment out.

    def __call__(self, state: State) -> Array:
        parts = [jnp.ravel(self.basis(state)).astype(float), state.feasible]
        if self.first_treatments is not None:
            # With no previous treatment, the usual first ones stand in. An indicator would rest
            # the whole discounted value on each patient's first transition.
            parts.append(state.previous + (1 - state.previous.sum()) * self.first_treatments)
        return jnp.concatenate(parts)


class ValueFeatures(eqx.Module):
    """Centred, uncorrelated combinations of the regressors, none of them constant.

    A dropped combination stays as a column of zeros, so that shapes do not depend on the data.
    """

    regressors: _Regressors
    mean: Array
    whitening: Array
    changing: Array  # False for a column that no transition changes, such as a patient's sex.

    @classmethod
    def learn(
        cls, basis: Basis, states: State, starts: np.ndarray, first_treatments: Any, rescale: bool
    ) -> Self:
        """`starts` marks the visits that start a transition. `rescale` is for unknown units."""
        regressors = _Regressors(basis, first_treatments)
        one = eqx.filter_eval_shape(expand, regressors, states).shape[1]
        limits.check(one, limits.BASIS_FUNCTIONS, "basis functions", "Use the linear basis.")
        rows = np.asarray(expand(regressors, states))
        if not np.isfinite(rows).all():
            raise InputError("The basis is not finite at every visit.")
        steps = (np.roll(rows, -1, axis=0) - rows)[starts]
        rows = rows[starts | np.roll(starts, 1)]
        spread = np.ptp(rows, axis=0)
        scale = np.where(rescale & (spread > 1e-12 * np.abs(rows).max(axis=0)), spread, 1)
        _, sizes, directions = np.linalg.svd(
            (rows - rows.mean(axis=0)) / scale, full_matrices=False
        )
        # A combination with less than a tenth of one visit's spread cannot be estimated.
        kept = np.flatnonzero(sizes**2 > 0.1)
        whitening: Any = np.zeros((one, one))
        whitening[:, kept] = (directions[kept] / scale).T * np.sqrt(len(rows)) / sizes[kept]
        steps = steps @ whitening[:, kept]
        moves, turn = np.linalg.eigh(steps.T @ steps / len(steps))
        changing: Any = np.zeros(one, bool)
        changing[kept] = moves > 1e-12
        if not changing[kept].all():
            whitening[:, kept] = whitening[:, kept] @ turn
        return cls(regressors, rows.mean(axis=0), whitening, changing)

    def __call__(self, state: State) -> Array:
        return (self.regressors(state) - self.mean) @ self.whitening

    def relevant(self, discount: Array) -> Array:
        """What never changes drops out of the average's equations, leaving them singular."""
        return self.changing | (discount < 1)

    @property
    def kept(self) -> np.ndarray:
        return np.count_nonzero(self.whitening, axis=0) > 0
