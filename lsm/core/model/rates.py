"""The generator Q(a) of each treatment: log rates linear in a design and baseline covariates."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from lsm.core.arrays import AnyArray
from lsm.core.parameters import ZERO, Fixed
from lsm.errors import InputError

# Keeps a wild trial step finite. At e**40 moves in a typical gap, a faster rate looks the same.
_LARGEST_LOG_RATE = 40.0
# Rounding error in a derivative grows with the fastest rate, and is harmless up to here.
_SAFE_LOG_RATE = 12.0


class Rates(eqx.Module):
    """One log rate for each allowed move, in units of `time_unit`."""

    effects: Float[AnyArray, "effects moves"]
    slopes: Float[AnyArray, "covariates moves"]  # For standardised covariates.
    design: Fixed  # treatments x effects
    covariate_mean: Fixed
    covariate_scale: Fixed
    time_unit: Fixed
    allowed: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    zeros: bool = eqx.field(static=True, default=False)  # Whether a treatment stops some move.

    @classmethod
    def from_matrices(cls, rates: Any) -> Self:
        """From an array of treatments x states x states. Diagonals are ignored.

        A move whose rate is zero under every treatment becomes a structural zero.
        """
        rates = np.asarray(rates, float)
        if rates.ndim != 3 or rates.shape[1] != rates.shape[2]:
            raise InputError(f"Rates must be treatments x states x states, not {rates.shape}.")
        rates = rates * (1 - np.eye(rates.shape[1]))
        if not (np.isfinite(rates) & (rates >= 0)).all():
            raise InputError("Rates between states must be finite and not negative.")
        allowed = rates.any(axis=0)
        effects = np.log(np.maximum(rates[:, allowed], ZERO))
        made = cls.create(effects, np.eye(len(rates)), allowed, 1.0, np.zeros((1, 0)))
        return replace(made, zeros=not rates[:, allowed].all())

    @classmethod
    def create(
        cls, effects: Any, design: Any, allowed: Any, time_unit: float, covariates: np.ndarray
    ) -> Self:
        """With no effect of `covariates`, whose rows set their centre and scale."""
        return cls(
            effects=effects,
            slopes=np.zeros((covariates.shape[1], effects.shape[1])),
            design=Fixed(design),
            covariate_mean=Fixed(covariates.mean(axis=0)),
            covariate_scale=Fixed(covariates.std(axis=0)),
            time_unit=Fixed(np.asarray(time_unit)),
            allowed=tuple(map(tuple, allowed.tolist())),
        )

    @property
    def moves(self) -> tuple[np.ndarray, ...]:
        """The states that each allowed move is from, and those that it is to."""
        return np.array(self.allowed).nonzero()

    @property
    def irreducible(self) -> bool:
        """Whether every state can reach every other, under every treatment."""
        steps = np.array(self.allowed) | np.eye(len(self.allowed), dtype=bool)
        return not self.zeros and bool(np.linalg.matrix_power(steps, len(steps)).all())

    def generator(
        self, treatment: ArrayLike, covariates: AnyArray | None = None
    ) -> Float[Array, "states states"]:
        """Q for a treatment's position, at the mean covariates unless others are given.

        Treatment -1 is unknown, and has the treatments' mean log rates.
        """
        design = jnp.asarray(self.design.value)
        log_rates = jnp.vstack([design, design.mean(axis=0)])[treatment] @ self.effects
        if covariates is not None:
            centred = covariates - self.covariate_mean.value
            log_rates += (centred / self.covariate_scale.value) @ self.slopes
        rates = jnp.exp(jnp.minimum(log_rates, _LARGEST_LOG_RATE)) / self.time_unit.value
        matrix = jnp.zeros((len(self.allowed),) * 2, rates.dtype).at[self.moves].set(rates)
        return matrix - jnp.diag(matrix.sum(axis=1))

    def slowed(self) -> Self:
        """With runaway rates brought back in proportion, which leaves them as good as instant."""
        design = np.asarray(self.design.value)
        log_rates = design @ np.asarray(self.effects)
        excess = (log_rates.max(axis=1, keepdims=True, initial=0) - _SAFE_LOG_RATE).clip(0)
        cuts = np.minimum(excess, (log_rates - _SAFE_LOG_RATE / 2).clip(0))
        effects = self.effects - np.linalg.lstsq(design, cuts)[0]
        return replace(self, effects=effects)

    def reorder(self, order: np.ndarray) -> Self:
        """New state k is old state `order[k]`. The order must preserve the allowed moves."""
        index = np.zeros((len(order),) * 2, int)
        index[self.moves] = np.arange(len(self.moves[0]))
        moves = index[np.ix_(order, order)][self.moves]
        return replace(self, effects=self.effects[:, moves], slopes=self.slopes[:, moves])
