"""The latent model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lsm.core.arrays import AnyArray, by_class, full_precision
from lsm.core.model.care import CareModel
from lsm.core.model.emissions import AbstractEmission
from lsm.core.model.frailty import normal_nodes
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.rates import Order, Rates
from lsm.core.model.shift import Shift
from lsm.core.model.states import AbstractRecordedState, Observed
from lsm.core.model.suitability import check_inputs
from lsm.core.panel.layout import Layout
from lsm.core.panel.records import Observations
from lsm.core.parameters import Fixed, contrasts, log_probabilities, map_free, to_contrasts
from lsm.errors import InputError

Emission = Gaussian | AbstractEmission


class LatentModel(eqx.Module):
    """The initial distribution, the rates and the emissions (the paper's varrho).

    With hidden classes, beliefs and `initial` run over each class's states in turn.
    """

    initial_logits: Float[AnyArray, " logits"]  # Of the first state, for each class in turn.
    rates: Rates
    emissions: tuple[Emission, ...]
    initial_slopes: Float[AnyArray, "inputs contrasts"] | None = None  # On `panel.initial_inputs`.
    initial_zeros: bool = eqx.field(static=True, default=False)  # Whether some state is ruled out.
    layout: Layout | None = eqx.field(static=True, default=None)  # Of the panel that was fitted.
    initial_units: Fixed | None = None  # The mean and the scale of each initial input.
    first_states: Fixed | None = None  # Their shares, if the likelihood is conditional on them.
    class_logits: Float[AnyArray, " class_contrasts"] | None = None
    class_slopes: Float[AnyArray, "inputs class_contrasts"] | None = None
    care: CareModel | None = None  # With it, the treatments given are part of the likelihood.
    # If parameters are held equal or fixed: a point of the plane that they lie in, then its axes.
    held: Fixed | None = None

    @classmethod
    def from_parameters(cls, initial: Any, rates: Rates, emissions: Sequence[Emission]) -> Self:
        """`emissions` follow the order of the panel's blocks of measures.

        With an `Observed` state, `initial` is no parameter, and serves only to simulate.
        """
        initial = np.asarray(initial, float)
        if initial.shape != (len(rates.allowed),) or (initial < 0).any() or not initial.sum() > 0:
            raise InputError("The initial distribution needs one probability for each state.")
        if any(isinstance(emission, Observed) for emission in emissions):
            shares = Fixed(initial / initial.sum())
            return cls(np.zeros(0), rates, tuple(emissions), first_states=shares)
        return cls(to_contrasts(initial), rates, tuple(emissions), initial_zeros=not initial.all())

    @classmethod
    def from_classes(cls, shares: Any, models: Sequence[Self]) -> Self:
        """A hidden class for each model. All take the first one's emissions and visit rates."""
        shares, first = np.asarray(shares, float), models[0]
        if shares.shape != (len(models),) or len(models) < 2 or not (shares > 0).all():
            raise InputError("Give two or more models, and a share above zero for each.")
        inputs = first.initial_inputs
        return replace(
            first,
            initial_logits=np.concatenate([each.initial_logits for each in models]),
            rates=Rates.of_classes([each.rates for each in models]),
            class_logits=to_contrasts(shares),
            class_slopes=np.zeros((inputs, len(models) - 1)) if inputs else None,
        )

    def in_class(self, number: int) -> Self:
        """The model for one class, counted from zero."""
        logits = self._state_logits[number if self.rates.frailty is None else 0]
        own = {"initial_logits": logits, "rates": self.rates.in_class(number)}
        return replace(self, class_logits=None, class_slopes=None, held=None, **own)

    def with_frailty(self, sd: float, nodes: int = 15, moves: Any = True) -> Self:
        """With a normal effect of each patient on the log rates, or on those that `moves` marks."""
        return replace(self, rates=self.rates.with_frailty(sd, nodes, moves))

    def without_care(self) -> Self:
        """The model for a regime's patients. Its own choices are no evidence of their state."""
        return replace(self, care=None)

    @property
    def states(self) -> int:
        return len(self.rates.allowed)

    @property
    def classes(self) -> int:
        return self.rates.classes

    @property
    def hidden_size(self) -> int:
        """The length of a belief: the classes times the states."""
        return self.classes * self.states

    @property
    def initial_inputs(self) -> int:
        return 0 if self.initial_slopes is None else len(self.initial_slopes)

    @property
    def _state_logits(self) -> Float[AnyArray, "classes contrasts"]:
        return by_class(self.initial_logits, self.rates.kinds)

    @property
    def initial(self) -> Float[Array, " states"]:
        """The distribution of the first state, at the mean of any initial inputs."""
        classes, states = self.first_chances(None)
        return (classes[:, None] * states).ravel()

    @full_precision
    def first_chances(
        self, inputs: Float[AnyArray, " inputs"] | None
    ) -> tuple[Float[Array, " classes"], Float[Array, "classes states"]]:
        """Of each class, and of each first state within it: multinomial logits in the inputs."""
        if inputs is not None and self.initial_units is not None:
            inputs = (inputs - self.initial_units.value[0]) / self.initial_units.value[1]

        def chances(
            logits: Float[AnyArray, "rows contrasts"],
            slopes: Float[AnyArray, "inputs contrasts"] | None,
        ) -> Float[Array, "rows levels"]:
            if inputs is not None and slopes is not None:
                logits = logits + (inputs @ slopes)[None]
            return jnp.exp(log_probabilities(logits))

        classes = jnp.ones(1)
        if self.class_logits is not None:
            classes = chances(self.class_logits[None], self.class_slopes)[0]
        if self.rates.frailty is not None:
            classes = jnp.asarray(normal_nodes(self.classes)[1])
        if self.first_states is not None:
            return classes, jnp.tile(self.first_states.value, (self.classes, 1))
        states = chances(self._state_logits, self.initial_slopes)
        return classes, jnp.broadcast_to(states, (self.classes, self.states))

    def first_weights(self, inputs: Float[AnyArray, " inputs"] | None) -> Float[Array, " states"]:
        """What the likelihood starts from. As in msm, it is conditional on a state that is seen."""
        classes, states = self.first_chances(inputs)
        seen = self.first_states is not None
        return (classes[:, None] * (jnp.ones_like(states) if seen else states)).ravel()

    @property
    def roles(self) -> Int[np.ndarray, "states states"]:
        """Codes that an order of the states keeps if, and only if, it keeps the model's form."""
        roles = self.rates.roles
        recorded = any(isinstance(emission, AbstractRecordedState) for emission in self.emissions)
        if recorded or self.held is not None:
            np.fill_diagonal(roles, np.arange(self.states))
        return roles

    def can_reorder(self, order: Order) -> bool:
        """Whether `order` moves some state, and only among states that are interchangeable."""
        roles = self.roles
        return bool((np.diff(order) < 0).any()) and np.array_equal(roles[order][:, order], roles)

    def initial_given(
        self, inputs: Float[AnyArray, "patients inputs"]
    ) -> Float[Array, "patients states"]:
        """Each patient's initial distribution."""
        classes, states = jax.vmap(self.first_chances)(inputs)
        return (classes[:, :, None] * states).reshape(len(inputs), -1)

    @full_precision
    def log_densities(self, observations: Sequence[Observations]) -> Float[Array, "visits states"]:
        """The emissions are independent given the state, and the same in every class."""
        pairs = list(zip(self.emissions, observations, strict=True))
        for pair in pairs:
            check_inputs(*pair)
        first, *others = (emission.log_densities(data) for emission, data in pairs)
        return jnp.tile(sum(others, first), (1, self.classes))

    @full_precision
    def reorder(self, order: Order) -> Self:
        """The same model, whose state k is this one's state `order[k]`."""
        moved = _permuted_contrasts(order)
        return replace(
            self,
            initial_logits=(self._state_logits @ moved).ravel(),
            rates=self.rates.reorder(order),
            emissions=tuple(_reordered(emission, order) for emission in self.emissions),
            initial_slopes=map_free(lambda slopes: slopes @ moved, self.initial_slopes),
            care=self.care and self.care.moved(moved),
        )

    @full_precision
    def reorder_classes(self, order: Order) -> Self:
        """The same model, whose class c is this one's class `order[c]`."""
        if self.rates.frailty is not None:  # Its nodes have one order.
            return self
        moved = _permuted_contrasts(order)
        return replace(
            self,
            initial_logits=self._state_logits[order].ravel(),
            rates=self.rates.reorder(np.arange(self.states), order),
            class_logits=map_free(lambda logits: logits @ moved, self.class_logits),
            class_slopes=map_free(lambda slopes: slopes @ moved, self.class_slopes),
        )


def _reordered(emission: Emission, order: Order) -> Emission:
    """Every free array has the states first, but for a shift that they have in common."""
    if not isinstance(shift := getattr(emission, "shift", None), Shift):
        return map_free(lambda leaf: leaf[order], emission)
    bare: Any = _reordered(replace(emission, shift=None), order)  # type: ignore[call-arg, arg-type]
    return replace(bare, shift=replace(shift, slopes=shift.slopes[order]))


def _permuted_contrasts(order: Order) -> Float[np.ndarray, "contrasts contrasts"]:
    basis = contrasts(len(order))
    return basis[:, order] @ basis.T
