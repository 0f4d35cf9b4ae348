"""The curvature of the log-likelihood, and the variances that follow from it."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lsm.compiling import compiled
from lsm.core.chain.filtering import AnyPanel, filter_beliefs, visit_log_likelihoods
from lsm.core.model.latent import LatentModel
from lsm.core.parameters import from_vector, to_vector

# The precision of a normal prior on the standardised parameters (sd 100). It keeps a rate that
# runs to zero finite, at a cost of about 0.001 in log-likelihood.
RIDGE = 1e-4
# A direction whose standard error would pass 5 on the standardised scale is not identified.
WEAK = 1 / 5**2


@compiled
def scores_and_information(
    model: LatentModel, panel: AnyPanel
) -> tuple[Float[Array, "patients parameters"], Float[Array, "parameters parameters"]]:
    """Each patient's score, and minus the Hessian of the log-likelihood, in the free parameters."""

    def total(vector: Array) -> tuple[Array, Array]:
        terms = visit_log_likelihoods(from_vector(model, vector), panel)
        return terms.sum(), jax.ops.segment_sum(terms, panel.patient, panel.patients)

    vector = jnp.asarray(to_vector(model))
    _, along = jax.linearize(jax.grad(total, has_aux=True), vector)
    # One direction at a time, so that memory does not grow with the number of parameters.
    hessian, scores = jax.lax.map(along, jnp.eye(len(vector)))
    return scores.T, -(hessian + hessian.T) / 2


@dataclass(frozen=True, eq=False)
class Information:
    """The scores and observed information at a fit."""

    scores: np.ndarray
    observed: np.ndarray

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(self.observed + RIDGE * np.eye(len(self.observed)))

    @cached_property
    def _root(self) -> np.ndarray:
        """A square root of the inverse. Unidentified directions are held at their estimates."""
        values, directions = self.spectrum
        kept = values > WEAK / 4
        return directions * np.where(kept, 1 / np.sqrt(np.abs(values)), 0)

    @cached_property
    def influence(self) -> np.ndarray:
        """How far each patient moves the estimates (patients x parameters)."""
        return self.scores @ self._root @ self._root.T

    def covariance_root(self, robust: bool) -> np.ndarray:
        """R such that R R' is the inverse information, or the patient-clustered sandwich."""
        if not robust:
            return self._root
        values, directions = np.linalg.eigh(self.influence.T @ self.influence)
        return directions * np.sqrt(np.maximum(values, 0))

    def identifies(self, gradients: np.ndarray) -> np.ndarray:
        """Whether the data pin down each quantity, given its gradient in the free parameters."""
        values, directions = self.spectrum
        variance = np.square(gradients @ directions) @ (1 / np.maximum(values, RIDGE))
        return variance * WEAK <= np.square(gradients).sum(axis=1)


@compiled
def belief_variances(
    model: LatentModel, panel: AnyPanel, covariance_root: Float[Array, "parameters columns"]
) -> Float[Array, "visits states"]:
    """The delta-method variance of every belief (the paper's Lemma 5.1)."""
    beliefs, along = jax.linearize(
        lambda vector: filter_beliefs(from_vector(model, vector), panel), to_vector(model)
    )

    def add(total: Array, column: Array) -> tuple[Array, None]:
        return total + along(column) ** 2, None

    return jax.lax.scan(add, jnp.zeros_like(beliefs), covariance_root.T)[0]
