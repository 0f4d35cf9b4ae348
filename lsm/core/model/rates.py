"""The generator Q(a) of each treatment: log rates linear in a design and in covariates."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from lsm.core.arrays import AnyArray
from lsm.core.parameters import ZERO, Fixed, Mask, as_mask, scatter
from lsm.errors import InputError

# Keeps a wild trial step finite. At e**40 moves in a typical gap, a faster rate looks the same.
_LARGEST_LOG_RATE = 40.0
# Rounding error in a derivative grows with the fastest rate, and is harmless up to here.
_SAFE_LOG_RATE = 12.0


class Rates(eqx.Module):
    """One log rate for each allowed move, in units of `time_unit`.

    A move leads to a living state or to a terminal event. Events are numbered after the states.
    """

    effects: Float[AnyArray, "effects moves"]
    # For standardised covariates: covariates x moves, or only the cells that `acts_on` marks.
    slopes: Float[AnyArray, "..."]
    design: Fixed  # treatments x effects
    covariate_mean: Fixed
    covariate_scale: Fixed
    time_unit: Fixed
    allowed: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    zeros: bool = eqx.field(static=True, default=False)  # Whether a treatment stops some move.

    terminal: Mask = eqx.field(static=True, default=())  # states x events: the allowed exits.
    acts_on: Mask = eqx.field(static=True, default=())  # covariates x moves, if any is confined.

    @classmethod
    def from_matrices(cls, rates: Any, exits: Any = None) -> Self:
        """From an array of treatments x states x states. Diagonals are ignored.

        `exits` has the rates of the terminal events, as treatments x states x events. A move whose
        rate is zero under every treatment becomes a structural zero.
        """
        rates = np.asarray(rates, float)
        if rates.ndim != 3 or rates.shape[1] != rates.shape[2]:
            raise InputError(f"Rates must be treatments x states x states, not {rates.shape}.")
        exits = rates[:, :, :0] if exits is None else np.asarray(exits, float)
        if exits.shape[:-1] != rates.shape[:-1]:
            raise InputError(f"Exits must be treatments x states x events, not {exits.shape}.")
        rates = np.dstack([rates * (1 - np.eye(rates.shape[1])), exits])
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
        """With no effect of `covariates`, whose rows set their centre and scale.

        `allowed` has a row for each state, and a column for each state and then each event.
        """
        living, terminal = np.hsplit(allowed, [len(allowed)])
        return cls(
            effects=effects,
            slopes=np.zeros((covariates.shape[1], effects.shape[1])),
            design=Fixed(design),
            covariate_mean=Fixed(covariates.mean(axis=0)),
            covariate_scale=Fixed(covariates.std(axis=0)),
            time_unit=Fixed(np.asarray(time_unit)),
            allowed=as_mask(living),
            terminal=as_mask(terminal) if terminal.size else (),
        )

    def with_covariates(self, mean: Any, scale: Any, acts_on: Any = True) -> Self:
        """With no effect yet of covariates of this centre and scale.

        `acts_on` (covariates x moves, in the order of `moves`) confines each to some moves.
        """
        mask = np.broadcast_to(np.asarray(acts_on, bool), (len(mean), self.effects.shape[1]))
        return replace(
            self,
            slopes=np.zeros(mask.shape if mask.all() else mask.sum()),
            covariate_mean=Fixed(np.asarray(mean, float)),
            covariate_scale=Fixed(np.asarray(scale, float)),
            acts_on=() if mask.all() else as_mask(mask),
        )

    @property
    def events(self) -> int:
        """The number of terminal events."""
        return len(self.terminal[0]) if self.terminal else 0

    @property
    def _targets(self) -> Bool[np.ndarray, "states targets"]:
        return np.hstack([self.allowed, self.terminal]) if self.events else np.array(self.allowed)

    @property
    def moves(self) -> tuple[np.ndarray, ...]:
        """The states that each allowed move is from, and the states or events that it is to."""
        return self._targets.nonzero()

    @property
    def slope_matrix(self) -> Float[AnyArray, "covariates moves"]:
        """`slopes`, with zero where a covariate does not act."""
        return scatter(self.slopes, self.acts_on) if self.acts_on else self.slopes

    @property
    def roles(self) -> Int[np.ndarray, "states states"]:
        """Codes that an order of the states keeps if, and only if, it keeps the model's form."""
        codes, states = self._targets.astype(int), len(self.allowed)
        if self.acts_on:
            codes[self.moves] += np.unique(self.acts_on, axis=1, return_inverse=True)[1].ravel()
        exits = np.unique(codes[:, states:], axis=0, return_inverse=True)[1].ravel()
        return codes[:, :states] + np.diag(exits)

    @property
    def irreducible(self) -> bool:
        """Whether every state can reach every other, under every treatment."""
        steps = np.array(self.allowed) | np.eye(len(self.allowed), dtype=bool)
        return not self.zeros and bool(np.linalg.matrix_power(steps, len(steps)).all())

    def generator(
        self, treatment: ArrayLike, covariates: AnyArray | None = None
    ) -> Float[Array, "states states"]:
        """Q for a treatment's position, at the mean covariates unless others are given.

        It holds the moves among living states, and its rows sum to zero. Treatment -1 is unknown,
        and has the treatments' mean log rates.
        """
        return _with_diagonal(self._matrix(treatment, covariates)[:, : len(self.allowed)])

    def exits(
        self, treatment: ArrayLike, covariates: AnyArray | None = None
    ) -> Float[Array, "states events"]:
        """The rate of each terminal event in each state (d)."""
        return self._matrix(treatment, covariates)[:, len(self.allowed) :]

    def full_generator(
        self, treatment: ArrayLike, covariates: AnyArray | None = None
    ) -> Float[Array, "targets targets"]:
        """The generator over the living states and then the events, which are absorbing."""
        matrix = self._matrix(treatment, covariates)
        return _with_diagonal(jnp.pad(matrix, ((0, self.events), (0, 0))))

    def _matrix(
        self, treatment: ArrayLike, covariates: AnyArray | None
    ) -> Float[Array, "states targets"]:
        design = jnp.asarray(self.design.value)
        log_rates = jnp.vstack([design, design.mean(axis=0)])[treatment] @ self.effects
        if covariates is not None:
            centred = covariates - self.covariate_mean.value
            log_rates += (centred / self.covariate_scale.value) @ self.slope_matrix
        rates = jnp.exp(jnp.minimum(log_rates, _LARGEST_LOG_RATE)) / self.time_unit.value
        return jnp.zeros(self._targets.shape, rates.dtype).at[self.moves].set(rates)

    def slowed(self) -> Self:
        """With runaway rates brought back in proportion, which leaves them as good as instant."""
        design = np.asarray(self.design.value)
        log_rates = design @ np.asarray(self.effects)
        excess = (log_rates.max(axis=1, keepdims=True, initial=0) - _SAFE_LOG_RATE).clip(0)
        cuts = np.minimum(excess, (log_rates - _SAFE_LOG_RATE / 2).clip(0))
        effects = self.effects - np.linalg.lstsq(design, cuts)[0]
        return replace(self, effects=effects)

    def reorder(self, order: np.ndarray) -> Self:
        """New state k is old state `order[k]`. The order must preserve `roles`."""
        index = np.zeros(self._targets.shape, int)
        index[self.moves] = np.arange(len(self.moves[0]))
        targets = np.append(order, len(order) + np.arange(self.events))
        moves = index[np.ix_(order, targets)][self.moves]
        slopes = self.slope_matrix[:, moves]
        slopes = slopes[np.array(self.acts_on)] if self.acts_on else slopes
        return replace(self, effects=self.effects[:, moves], slopes=slopes)


def _with_diagonal(rates: Float[Array, "size size"]) -> Float[Array, "size size"]:
    return rates - jnp.diag(rates.sum(axis=1))
