"""Care that sees the hidden state, whose choices are then evidence of it."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lsm.core.arrays import AnyArray, full_precision
from lsm.core.parameters import Fixed, contrasts, map_free

ODDS_RATIO = "care_odds_ratio"


class CareModel(eqx.Module):
    """A multinomial logit for the treatment: in the record, the belief and the hidden state.

    Its inputs are the measures and covariates, and then an indicator of each previous treatment.
    The belief that it reads is a regime's, to which no treatment is evidence.
    """

    level: Float[AnyArray, " treatment_contrasts"]
    slopes: Float[AnyArray, "inputs treatment_contrasts"]
    by_belief: Float[AnyArray, "state_contrasts treatment_contrasts"]
    by_state: Float[AnyArray, "state_contrasts treatment_contrasts"] | Fixed
    units: Fixed  # The mean and the scale of each input.
    links: ClassVar[dict[str, str]] = {ODDS_RATIO: "log"}

    @classmethod
    def indifferent(cls, units: Any, states: int, treatments: int) -> Self:
        """Every treatment is as likely as any other."""
        units, width = np.asarray(units, float), treatments - 1
        slopes, terms = np.zeros((units.shape[1], width)), np.zeros((states - 1, width))
        return cls(np.zeros(width), slopes, terms, terms, Fixed(units))

    def seeing(self, log_odds: Float[AnyArray, "states treatments"], held: bool = False) -> Self:
        """With these terms for the hidden states. A fit leaves them alone if they are `held`."""
        terms = contrasts(len(log_odds)) @ log_odds @ contrasts(log_odds.shape[1]).T
        return replace(self, by_state=Fixed(terms) if held else terms)

    @property
    @full_precision
    def state_terms(self) -> Float[AnyArray, "states treatments"]:
        """Each row and each column sums to zero."""
        terms = self.by_state.value if isinstance(self.by_state, Fixed) else self.by_state
        return contrasts(len(terms) + 1).T @ terms @ contrasts(terms.shape[1] + 1)

    @full_precision
    def log_chances(
        self, inputs: Float[AnyArray, " inputs"], belief: Float[AnyArray, " states"]
    ) -> Float[Array, "states treatments"]:
        """At one visit, in each state. A blank input takes the mean."""
        standard = jnp.nan_to_num((inputs - self.units.value[0]) / self.units.value[1])
        read = self.level + standard @ self.slopes
        read += contrasts(len(belief)) @ belief @ self.by_belief
        # Centring leaves the belief's own terms to explain all that the record can.
        seen = self.state_terms - (belief @ self.state_terms)[None]
        return jax.nn.log_softmax((read @ contrasts(len(read) + 1))[None] + seen)

    def evidence(
        self,
        inputs: Float[AnyArray, " inputs"],
        belief: Float[AnyArray, " states"],
        treatment: Int[AnyArray, ""],
    ) -> Float[Array, " states"]:
        """The log chance of the treatment that was given, and zero where that is -1."""
        logs = self.log_chances(inputs, belief)
        return logs @ jax.nn.one_hot(treatment, logs.shape[1], dtype=logs.dtype)

    def parameters(self) -> dict[str, Float[Array, "states treatments treatments"]]:
        """One treatment's odds against another, in each state over those in the first."""
        against = self.state_terms[:, :, None] - self.state_terms[:, None]
        return {ODDS_RATIO: jnp.exp(against - against[:1])}

    def moved(self, matrix: Float[np.ndarray, "contrasts contrasts"]) -> Self:
        """For other contrasts of the states."""
        by_belief, by_state = map_free(lambda x: matrix.T @ x, (self.by_belief, self.by_state))
        return replace(self, by_belief=by_belief, by_state=by_state)
