"""The latent model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lsm.core.arrays import AnyArray
from lsm.core.model.emissions import AbstractEmission
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.rates import Rates
from lsm.core.model.states import AbstractRecordedState, Observed
from lsm.core.model.suitability import check_inputs
from lsm.core.panel.layout import Layout
from lsm.core.panel.records import Observations
from lsm.core.parameters import Fixed, contrasts, log_probabilities, map_free, to_contrasts
from lsm.errors import InputError

Emission = Gaussian | AbstractEmission


class LatentModel(eqx.Module):
    """The initial distribution, the rates and the emissions (the paper's varrho)."""

    initial_logits: Float[AnyArray, " contrasts"]
    rates: Rates
    emissions: tuple[Emission, ...]
    initial_slopes: Float[AnyArray, "inputs contrasts"] | None = None  # On `panel.initial_inputs`.
    initial_zeros: bool = eqx.field(static=True, default=False)  # Whether some state is ruled out.
    layout: Layout | None = eqx.field(static=True, default=None)  # Of the panel that was fitted.
    initial_units: Fixed | None = None  # The mean and the scale of each initial input.
    first_states: Fixed | None = None  # Their shares, if the likelihood is conditional on them.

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

    @property
    def states(self) -> int:
        return len(self.rates.allowed)

    @property
    def initial(self) -> Float[Array, " states"]:
        """The distribution of the first state, at the mean of any initial inputs."""
        if self.first_states is not None:
            return jnp.asarray(self.first_states.value)
        return jnp.exp(log_probabilities(self.initial_logits))

    @property
    def roles(self) -> Int[np.ndarray, "states states"]:
        """Codes that an order of the states keeps if, and only if, it keeps the model's form."""
        roles = self.rates.roles
        if any(isinstance(emission, AbstractRecordedState) for emission in self.emissions):
            np.fill_diagonal(roles, np.arange(self.states))
        return roles

    def can_reorder(self, order: np.ndarray) -> bool:
        """Whether `order` moves some state, and only among states that are interchangeable."""
        roles = self.roles
        return bool((np.diff(order) < 0).any()) and np.array_equal(roles[order][:, order], roles)

    def initial_given(
        self, inputs: Float[AnyArray, "patients inputs"]
    ) -> Float[Array, "patients states"]:
        """Each patient's initial distribution: a multinomial logit in their inputs."""
        assert self.initial_slopes is not None
        if self.initial_units is not None:
            inputs = (inputs - self.initial_units.value[:1]) / self.initial_units.value[1:]
        return jnp.exp(log_probabilities(self.initial_logits[None] + inputs @ self.initial_slopes))

    def log_densities(self, observations: Sequence[Observations]) -> Float[Array, "visits states"]:
        """The emissions are independent given the state."""
        pairs = list(zip(self.emissions, observations, strict=True))
        for pair in pairs:
            check_inputs(*pair)
        first, *others = (emission.log_densities(data) for emission, data in pairs)
        return sum(others, first)

    def reorder(self, order: np.ndarray) -> Self:
        """The same model, whose state k is this one's state `order[k]`."""
        basis = contrasts(self.states)
        moved = basis @ basis[:, order].T
        return replace(
            self,
            initial_logits=moved @ self.initial_logits,
            rates=self.rates.reorder(order),
            emissions=map_free(lambda leaf: leaf[order], self.emissions),
            initial_slopes=map_free(lambda slopes: slopes @ moved.T, self.initial_slopes),
        )
