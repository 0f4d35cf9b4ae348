"""The generator Q(a) of each treatment: log rates linear in a design and in covariates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from lsm.core.arrays import AnyArray, block_diagonal, full_precision
from lsm.core.model.frailty import normal_nodes
from lsm.core.model.terms import Term, expand_terms
from lsm.core.parameters import ZERO, Fixed, Mask, as_mask, scatter
from lsm.errors import InputError

# Keeps a wild trial step finite. At e**40 moves in a typical gap, a faster rate looks the same.
_LARGEST_LOG_RATE = 40.0
# Rounding error in a derivative grows with the fastest rate, and is harmless up to here.
_SAFE_LOG_RATE = 12.0

Treatment = Int[ArrayLike, ""]
Covariates: TypeAlias = Real[AnyArray, " covariates"] | None
Order = Int[np.ndarray, " _"]  # A permutation.


class Rates(eqx.Module):
    """One log rate for each allowed move, in units of `time_unit`.

    A move leads to a living state or to a terminal event. Events are numbered after the states.
    Each hidden class has all the moves, in turn. Its matrices then run over each class's states.
    With a frailty, the classes are the nodes of a quadrature, and share one set of parameters.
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
    classes: int = eqx.field(static=True, default=1)
    prompts: Float[AnyArray, " states"] | None = None  # The log rates of prompted visits.
    frailty: Float[AnyArray, ""] | None = None  # The log of its standard deviation.
    frail_moves: tuple[bool, ...] = eqx.field(static=True, default=())
    # With terms, they are what the slopes multiply, and what has a mean and a scale.
    terms: tuple[Term, ...] = eqx.field(static=True, default=())
    input_mean: Fixed | None = None  # Of the covariates that the terms read.

    @classmethod
    def from_matrices(cls, rates: Any, exits: Any = None, prompts: Any = None) -> Self:
        """From an array of treatments x states x states. Diagonals are ignored.

        `exits` has the rates of the terminal events, as treatments x states x events. A move whose
        rate is zero under every treatment becomes a structural zero. `prompts` has each state's
        rate of the visits that illness prompts.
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
        if prompts is not None:
            prompts = np.asarray(prompts, float)
            if (
                prompts.shape != (len(allowed),)
                or not (np.isfinite(prompts) & (prompts >= 0)).all()
            ):
                raise InputError("Prompted visits need one rate for each state, none negative.")
            made = replace(made, prompts=np.log(np.maximum(prompts, ZERO)))
        return replace(made, zeros=not rates[:, allowed].all())

    @classmethod
    def of_classes(cls, each: Sequence[Self]) -> Self:
        """From rates that differ only in their effects and slopes."""
        first, count = each[0], len(each)
        if any((own.allowed, own.terminal) != (first.allowed, first.terminal) for own in each):
            raise InputError("Every class must allow the same moves.")
        acts_on = as_mask(np.tile(first.acts_on, count)) if first.acts_on else ()
        effects, zeros = np.hstack([own.effects for own in each]), any(own.zeros for own in each)
        joined = replace(first, effects=effects, acts_on=acts_on, classes=count, zeros=zeros)
        return joined._with_slopes(np.hstack([own.slope_matrix for own in each]))

    def in_class(self, number: int) -> Self:
        """The rates of one class, counted from zero."""
        if self.classes == 1:
            return self
        if self.frailty is not None:
            constant = jnp.linalg.pinv(self.design.value).sum(axis=1)
            effects = self.effects + jnp.outer(constant, self._frailties[number])
            return replace(self.without_frailty(), effects=effects)
        own = np.arange(self.effects.shape[1]).reshape(self.classes, -1)[number]
        acts_on = as_mask(np.array(self.acts_on)[:, own]) if self.acts_on else ()
        one = replace(self, effects=self.effects[:, own], acts_on=acts_on, classes=1)
        return one._with_slopes(self.slope_matrix[:, own])

    def with_frailty(self, sd: float, nodes: int, moves: Any = True) -> Self:
        """Each patient adds one normal effect to the log rates of these `moves`, for good."""
        if self.kinds > 1:
            raise InputError("A frailty cannot be combined with hidden classes.")
        frail = np.broadcast_to(np.asarray(moves, bool), self.effects.shape[1])
        frailty = np.asarray(np.log(sd))
        return replace(self, frailty=frailty, frail_moves=tuple(frail.tolist()), classes=nodes)

    def without_frailty(self) -> Self:
        """The rates of the median patient, whose frailty is zero."""
        return replace(self, frailty=None, frail_moves=(), classes=self.kinds)

    @property
    def kinds(self) -> int:
        """The number of classes that have parameters of their own."""
        return self.classes if self.frailty is None else 1

    @property
    def _frailties(self) -> Float[Array, "classes moves"]:
        assert self.frailty is not None
        return jnp.exp(self.frailty) * np.outer(normal_nodes(self.classes)[0], self.frail_moves)

    @property
    def mean_inputs(self) -> Float[AnyArray, " covariates"]:
        """The `covariates` at which the rates are those of `effects` alone."""
        return (self.input_mean or self.covariate_mean).value

    def _with_slopes(self, matrix: Float[AnyArray, "covariates moves"]) -> Self:
        return replace(self, slopes=matrix[np.array(self.acts_on)] if self.acts_on else matrix)

    @classmethod
    def create(
        cls,
        effects: Any,
        design: Any,
        allowed: Any,
        time_unit: float,
        covariates: Real[np.ndarray, "rows covariates"],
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
    def moves(self) -> tuple[Int[np.ndarray, " moves"], ...]:
        """Within a class: the states that the moves are from, and the targets that they are to."""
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
            kinds = np.unique(self.acts_on, axis=1, return_inverse=True)[1].ravel()
            codes[self.moves] += kinds[: len(self.moves[0])]
        if self.frail_moves:
            codes[self.moves] = 2 * codes[self.moves] + np.array(self.frail_moves)
        exits = np.unique(codes[:, states:], axis=0, return_inverse=True)[1].ravel()
        return codes[:, :states] + np.diag(exits)

    @property
    def irreducible(self) -> bool:
        """Whether every state can reach every other in its class, under every treatment."""
        steps = np.array(self.allowed) | np.eye(len(self.allowed), dtype=bool)
        connected = bool(np.linalg.matrix_power(steps, len(steps)).all())
        return connected and not self.zeros

    @property
    def visit_rates(self) -> Float[Array, " states"]:
        """Of the visits that illness prompts (v). Every class has the same."""
        assert self.prompts is not None
        return jnp.tile(self._per_unit_time(self.prompts), self.classes)

    def generator(
        self, treatment: Treatment, covariates: Covariates = None
    ) -> Float[Array, "states states"]:
        """Q for a treatment's position, at the mean covariates unless others are given.

        It holds the moves among living states, and its rows sum to zero. Treatment -1 is unknown,
        and has the treatments' mean log rates.
        """
        return block_diagonal(self.class_generators(treatment, covariates))

    def class_generators(
        self, treatment: Treatment, covariates: Covariates = None
    ) -> Float[Array, "classes states states"]:
        """The blocks of `generator`."""
        return _with_diagonal(self._matrices(treatment, covariates)[..., : len(self.allowed)])

    def class_full_generators(
        self, treatment: Treatment, covariates: Covariates = None
    ) -> Float[Array, "classes targets targets"]:
        """Each class's own `full_generator`."""
        matrices = self._matrices(treatment, covariates)
        return _with_diagonal(jnp.pad(matrices, ((0, 0), (0, self.events), (0, 0))))

    def exits(
        self, treatment: Treatment, covariates: Covariates = None
    ) -> Float[Array, "states events"]:
        """The rate of each terminal event in each state (d)."""
        return jnp.vstack(list(self._matrices(treatment, covariates)[..., len(self.allowed) :]))

    def leaving(
        self, treatment: Treatment, covariates: Covariates = None
    ) -> Float[Array, " states"] | None:
        """The rate of all that cuts a gap short (d + v), or None if nothing can."""
        ending = self.exits(treatment, covariates).sum(axis=1) if self.events else None
        if self.prompts is None:
            return ending
        return self.visit_rates if ending is None else self.visit_rates + ending

    def full_generator(
        self, treatment: Treatment, covariates: Covariates = None
    ) -> Float[Array, "targets targets"]:
        """The generator over the living states and then the events, which are absorbing."""
        matrices, states = self._matrices(treatment, covariates), len(self.allowed)
        matrix = jnp.hstack(
            [block_diagonal(matrices[..., :states]), self.exits(treatment, covariates)]
        )
        return _with_diagonal(jnp.pad(matrix, ((0, self.events), (0, 0))))

    def _per_unit_time(self, log_rates: Float[AnyArray, " rates"]) -> Float[Array, " rates"]:
        return jnp.exp(jnp.minimum(log_rates, _LARGEST_LOG_RATE)) / self.time_unit.value

    @full_precision
    def _matrices(
        self, treatment: Treatment, covariates: Covariates
    ) -> Float[Array, "classes states targets"]:
        design = jnp.asarray(self.design.value)
        log_rates = jnp.vstack([design, design.mean(axis=0)])[treatment] @ self.effects
        if covariates is not None:
            centred = expand_terms(self.terms, covariates) - self.covariate_mean.value
            log_rates += (centred / self.covariate_scale.value) @ self.slope_matrix
        if self.frailty is not None:
            log_rates = (log_rates[None] + self._frailties).ravel()
        rates = self._per_unit_time(log_rates).reshape(self.classes, len(self.moves[0]))
        return scatter(rates, as_mask(self._targets))

    def slowed(self) -> Self:
        """With runaway rates brought back in proportion, which leaves them as good as instant."""
        design = np.asarray(self.design.value)
        log_rates = design @ np.asarray(self.effects)
        excess = (log_rates.max(axis=1, keepdims=True, initial=0) - _SAFE_LOG_RATE).clip(0)
        cuts = np.minimum(excess, (log_rates - _SAFE_LOG_RATE / 2).clip(0))
        effects = self.effects - np.linalg.lstsq(design, cuts)[0]
        return replace(self, effects=effects)

    def reorder(self, order: Order, classes: Order | None = None) -> Self:
        """New state k is old state `order[k]`, and likewise for `classes`. It must keep `roles`."""
        index = np.zeros(self._targets.shape, int)
        index[self.moves] = np.arange(len(self.moves[0]))
        targets = np.append(order, len(order) + np.arange(self.events))
        moves = index[np.ix_(order, targets)][self.moves]
        classes = np.arange(self.kinds) if classes is None else classes
        moves = np.add.outer(classes * len(moves), moves).ravel()
        prompts = None if self.prompts is None else self.prompts[order]
        moved = replace(self, effects=self.effects[:, moves], prompts=prompts)
        return moved._with_slopes(self.slope_matrix[:, moves])


def _with_diagonal(rates: Float[Array, "*classes size size"]) -> Float[Array, "*classes size size"]:
    diagonal = np.broadcast_to(np.eye(rates.shape[-1], dtype=bool), rates.shape)
    return jnp.where(diagonal, -rates.sum(axis=-1, keepdims=True), rates)
