"""The curvature of the log-likelihood, and the variances that follow from it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lsm.core.arrays import AnyArray, full_precision, namespace
from lsm.core.chain.dynamics import Dynamics
from lsm.core.chain.filtering import AnyPanel, filter_beliefs, patient_totals, visit_log_likelihoods
from lsm.core.estimation.shrinkage import Shrinkage
from lsm.core.model.latent import LatentModel
from lsm.core.panel.parts import add_up
from lsm.core.panel.units import Units
from lsm.core.parameters import Vector, from_vector, to_vector

# The precision of a normal prior on the standardised parameters (sd 100). It keeps a rate that
# runs to zero finite, at a cost of about 0.001 in log-likelihood.
RIDGE = 1e-4
# A direction whose standard error would pass 5 on the standardised scale is not identified.
WEAK = 1 / 5**2

ByVisit = Float[Array, "visits states"]


class Errors(NamedTuple):
    """Independent terms that sum to about the error of an estimate."""

    by_patient: Float[AnyArray, " patients"]
    by_prior: Float[AnyArray, " deviations"]  # What each shrunken deviation may add to its bias.


def penalty(vector: Vector, shrinkage: Shrinkage | None) -> Float[AnyArray, ""]:
    """Minus the log prior of the free parameters, up to a constant."""
    ridge = RIDGE * vector @ vector / 2
    return ridge if shrinkage is None else ridge + shrinkage.penalty(vector)


def _root(
    values: Vector,
    directions: Float[AnyArray, "parameters parameters"],
    kept: Bool[AnyArray, " parameters"],
    power: float,
) -> Float[AnyArray, "parameters parameters"]:
    return directions * (kept * namespace(values).where(kept, values, 1) ** power)[None]


class Curvature:
    """All that follows from the scores and the observed information.

    With shrinkage, the priors' precision is added. The variances then hold the mean square of the
    bias, as a posterior's do.
    """

    if TYPE_CHECKING:

        @property
        def scores(self) -> Any: ...

        @property
        def observed(self) -> Any: ...

        @property
        def shrinkage(self) -> Shrinkage | None: ...

    @property
    def deferred(self) -> bool:
        """Whether the arrays are computed only on request, which takes long."""
        return False

    @property
    def units(self) -> Units | None:
        """If the patients come from sites or have weights, every variance is their sandwich."""
        return None

    @property
    def freedom(self) -> float:
        """Of the t distribution for an interval."""
        return math.inf if self.units is None else self.units.freedom

    @property
    def spectrum(
        self,
    ) -> tuple[Float[AnyArray, " parameters"], Float[AnyArray, "parameters parameters"]]:
        """The eigenvalues, least first, and the eigenvectors, with the ridge and any shrinkage."""
        xp = namespace(self.observed)
        identity = xp.eye(len(self.observed))
        total = self.observed + RIDGE * identity
        if self.shrinkage is not None:
            total += (root := self.shrinkage.along(identity)) @ root.T
        return xp.linalg.eigh(total)

    def scaling(self, least: float) -> Any:
        """To coordinates in which the likelihood is round, with no curvature below `least`."""
        values, directions = self.spectrum
        return directions / values.clip(least)[None] ** 0.5

    @property
    @full_precision
    def influence(self) -> Float[AnyArray, "patients parameters"]:
        """How far each patient moves the estimates."""
        root = self.inverse_root()
        return self.scores @ (root @ root.T)

    def propagator(self) -> Callable[[Vector], Errors]:
        """From the gradient of a quantity to the terms of its error."""
        root = self.inverse_root()

        def errors(gradient: Vector) -> Errors:
            step = root @ (gradient @ root)
            by_prior = step[:0] if self.shrinkage is None else self.shrinkage.along(step)
            return Errors(self.scores @ step, by_prior)

        return errors

    @full_precision
    def variance(self, gradient: Vector) -> Float[AnyArray, ""]:
        """Of one quantity, by the delta method."""
        return ((gradient @ self.covariance_root(robust=False)) ** 2).sum()

    @full_precision
    def inverse_root(self) -> Float[AnyArray, "parameters parameters"]:
        """R such that R R' is the inverse information, but for unidentified directions."""
        values, directions = self.spectrum
        return _root(values, directions, values > WEAK / 4, -0.5)

    @full_precision
    def covariance_root(self, robust: bool) -> Float[AnyArray, "parameters parameters"]:
        """R such that R R' is the inverse information, or the patient-clustered sandwich.

        With `units` it is always their sandwich. Unidentified directions are held still.
        """
        xp, units = namespace(self.scores, self.observed), self.units
        if not robust and units is None:
            return self.inverse_root()
        terms = self.influence if units is None else units.errors(self.influence)
        if self.shrinkage is not None:
            root = self.inverse_root()
            by_prior = self.shrinkage.along(root @ root.T).T
            terms = xp.concatenate([terms - terms.mean(axis=0, keepdims=True), by_prior])
        values, directions = xp.linalg.eigh(terms.T @ terms)
        return _root(values, directions, values > 0, 0.5)

    @full_precision
    def identifies(
        self, gradients: Float[AnyArray, "quantities parameters"]
    ) -> Bool[AnyArray, " quantities"]:
        """Whether the data pin down each quantity, given its gradient in the free parameters."""
        values, directions = self.spectrum
        variance = (gradients @ directions) ** 2 @ (1 / values.clip(RIDGE))
        return variance * WEAK <= (gradients**2).sum(axis=1)

    @full_precision
    def boundary_errors(
        self, gradients: Float[AnyArray, "quantities parameters"]
    ) -> Float[AnyArray, " quantities"]:
        """What the directions that `covariance_root` holds still would add to a standard error.

        Where a log rate runs to minus infinity with curvature c, the log-likelihood falls by one
        as the rate grows by 1 / c of itself. A quantity then moves by its gradient over c.
        """
        values, directions = self.spectrum
        held = (values <= WEAK / 4) / values.clip(RIDGE) ** 2
        return ((gradients @ directions) ** 2 @ held) ** 0.5


class Information(Curvature, eqx.Module):
    """Each patient's score, and minus the Hessian of the log-likelihood, in the free parameters."""

    scores: Float[AnyArray, "patients parameters"]
    observed: Float[AnyArray, "parameters parameters"]
    shrinkage: Shrinkage | None = None  # The priors under which the estimates are a peak.
    site: Int[AnyArray, " patients"] | None = None  # The fields of any `units`.
    weight: Float[AnyArray, " patients"] | None = None

    @property
    def units(self) -> Units | None:
        return None if self.site is None or self.weight is None else Units(self.site, self.weight)


def _totals(
    model: LatentModel, panel: AnyPanel, weights: Float[AnyArray, " visits"] | None
) -> Callable[[Vector], tuple[Vector, Float[Array, " patients"]]]:
    """From the free parameters to the gradient, and to each patient's log-likelihood."""

    def total(vector: Vector) -> tuple[Float[Array, ""], Float[Array, " patients"]]:
        terms = visit_log_likelihoods(from_vector(model, vector), panel)
        terms = terms if weights is None else terms * weights
        return terms.sum(), patient_totals(terms, panel)

    return jax.grad(total, has_aux=True)


def information_along(
    model: LatentModel, panel: AnyPanel, direction: Vector
) -> tuple[Vector, Float[Array, " patients"]]:
    """The information and the scores, each times one direction: a Hessian-vector product."""
    at = jnp.asarray(to_vector(model))
    along = (at,), (jnp.asarray(direction),)
    hessian, scores = add_up(lambda part: jax.jvp(_totals(model, part, None), *along)[1], panel)
    return -hessian, scores


def observed_information(
    model: LatentModel, panel: AnyPanel, weights: Float[AnyArray, " visits"] | None = None
) -> Information:
    """The scores and the information at `model`, with each visit counted `weights` times."""
    vector = jnp.asarray(to_vector(model))

    def of_part(part: AnyPanel, weights: Any = None) -> tuple[Any, Any]:
        _, along = jax.linearize(_totals(model, part, weights), vector)
        # One direction at a time, so that memory does not grow with the number of parameters.
        hessian, scores = jax.lax.map(along, jnp.eye(len(vector)))
        return hessian, scores.T

    hessian, scores = add_up(of_part, panel, *() if weights is None else (weights,))
    return Information(scores, -(hessian + hessian.T) / 2, None, *panel.units or ())


def belief_variances(
    model: LatentModel, panel: AnyPanel, covariance_root: Float[AnyArray, "parameters columns"]
) -> Float[Array, "visits states"]:
    """The delta-method variance of every state's belief (the paper's Lemma 5.1)."""

    def of_states(vector: Vector) -> ByVisit:
        return Dynamics(model).of_states(filter_beliefs(from_vector(model, vector), panel))

    beliefs, along = jax.linearize(of_states, to_vector(model))

    def add(total: ByVisit, column: Vector) -> tuple[ByVisit, None]:
        return total + along(column) ** 2, None

    return jax.lax.scan(add, jnp.zeros_like(beliefs), jnp.asarray(covariance_root).T)[0]
