"""Maximum likelihood from a given start, as a pure function."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from lsm.core.arrays import AnyArray, full_precision
from lsm.core.chain.filtering import AnyPanel, visit_log_likelihoods
from lsm.core.estimation.convergence import PeakCheck, Status, check_peak
from lsm.core.estimation.information import RIDGE, Information, observed_information, penalty
from lsm.core.estimation.scaling import BlockScaling
from lsm.core.estimation.shrinkage import Shrinkage
from lsm.core.model.latent import LatentModel
from lsm.core.optimise import Minimum, descend
from lsm.core.panel.parts import add_up
from lsm.core.parameters import Vector, from_vector, to_vector

# Climbs alternate with exact Hessians. Each climb has this many evaluations, and this tolerance.
ROUNDS, ROUND_EVALUATIONS, ROUND_TOLERANCE = 12, 200, 1e-7

Weights = Float[AnyArray, " visits"]
_Data = tuple[LatentModel, AnyPanel, Weights]


class Maximum(eqx.Module):
    """The result of `maximum_likelihood`. Use it only where it has `converged`."""

    model: LatentModel
    log_likelihood: Float[Array, ""]
    information: Information
    status: Int[Array, ""]  # A `Status`.

    @property
    def converged(self) -> Bool[Array, "..."]:
        return self.status == Status.CONVERGED.value


@full_precision
def penalised_loss(
    model: LatentModel, panel: AnyPanel, weights: Weights, shrinkage: Shrinkage | None = None
) -> Float[Array, ""]:
    """What a fit minimises: the ridge and any shrinkage, less the weighted log-likelihood."""
    return penalty(to_vector(model), shrinkage) - visit_log_likelihoods(model, panel) @ weights


@full_precision
def climb_likelihood(
    start: LatentModel,
    panel: AnyPanel,
    weights: Weights,
    scaling: Float[AnyArray, "parameters parameters"] | BlockScaling,
    evaluations: Int[ArrayLike, ""],
    tolerance: Real[ArrayLike, ""],
    shrinkage: Shrinkage | None = None,
    enough: Real[ArrayLike, ""] = -jnp.inf,
) -> Minimum:
    """L-BFGS in coordinates that `scaling` makes roughly round. Its point is in the parameters.

    It ends early once the loss is below `enough`.
    """
    origin = jnp.asarray(to_vector(start))

    @jax.value_and_grad
    def fit(vector: Vector, part: AnyPanel, weights: Weights) -> Float[Array, ""]:
        return visit_log_likelihoods(from_vector(start, vector), part) @ weights

    def loss(step: Vector) -> tuple[Float[Array, ""], Vector]:
        vector, to_step = jax.vjp(lambda step: origin + scaling @ step, step)
        height, slope = add_up(lambda *part: (fit(vector, *part), None), panel, weights)[0]
        prior, pull = jax.value_and_grad(penalty)(vector, shrinkage)
        return prior - height, to_step(pull - slope)[0]

    found = descend(
        loss, jnp.zeros_like(origin), evaluations, tolerance, lambda best: best.value < enough
    )
    return found._replace(point=origin + scaling @ found.point)


@eqx.filter_jit
@full_precision
def maximum_likelihood(
    start: LatentModel,
    panel: AnyPanel,
    *,
    weights: Weights | None = None,
    max_iterations: int | Int[AnyArray, ""] = 2000,
) -> Maximum:
    """The maximum of the likelihood that `start` leads to (the paper's estimate of varrho).

    Derivatives in the data and the weights come from the implicit function theorem, so they hold
    only where the fit has converged. For a search from many starts, use `lsm.fit`.

    Args:
        start: It fixes the model's form, its units and the order of its states.
        weights: How many times each visit counts, in the order of the panel's per-visit arrays.
        max_iterations: The most evaluations of the likelihood.
    """
    weights = jnp.ones(len(panel.present)) if weights is None else jnp.asarray(weights, float)
    vector, information, status = _solve((start, panel, weights), max_iterations)
    model = from_vector(start, vector)
    return Maximum(model, visit_log_likelihoods(model, panel) @ weights, information, status)


@eqx.filter_custom_jvp
def _solve(
    data: _Data, limit: int | Int[AnyArray, ""]
) -> tuple[Vector, Information, Int[Array, ""]]:
    start, panel, weights = data

    def climb(state: tuple[Any, ...]) -> tuple[Any, ...]:
        rounds, used, *_, peak = state
        allowed = jnp.minimum(ROUND_EVALUATIONS, limit - used)
        at = from_vector(start, peak.restart)
        found = climb_likelihood(at, panel, weights, peak.scaling, allowed, ROUND_TOLERANCE)
        information = observed_information(from_vector(start, found.point), panel, weights)
        peak = check_peak(information, found.point)
        status = jnp.where(jnp.isfinite(found.value), peak.status, Status.NOT_FINITE.value)
        peak = peak._replace(status=status.astype(int))
        return rounds + 1, used + found.evaluations, found.point, information, peak

    def unfinished(status: Int[AnyArray, ""]) -> Bool[AnyArray, ""]:
        return (status != Status.CONVERGED.value) & (status != Status.NOT_FINITE.value)

    def goes_on(state: tuple[Any, ...]) -> Bool[AnyArray, ""]:
        rounds, used, *_, peak = state
        return unfinished(peak.status) & (rounds < ROUNDS) & (used < limit)

    vector = jnp.asarray(to_vector(start), float)
    identity, rising = jnp.eye(len(vector)), jnp.array(Status.STILL_RISING.value, int)
    scores = jnp.zeros((panel.patients, len(vector)))
    unknown = Information(scores, 0 * identity, None, *panel.units or ())
    first = 0, 0, vector, unknown, PeakCheck(rising, jnp.zeros(()), vector, identity)
    _, used, vector, information, peak = jax.lax.while_loop(goes_on, climb, first)
    capped = unfinished(peak.status) & (used >= limit)
    return vector, information, jnp.where(capped, Status.ITERATION_CAP.value, peak.status)


@_solve.def_jvp
@full_precision
def _solve_jvp(primals: tuple[_Data, int], tangents: tuple[Any, None]) -> tuple[Any, Any]:
    """The gradient is zero at the maximum, whatever the data."""
    (data, limit), (change, _) = primals, tangents
    vector, information, status = _solve(data, limit)

    def gradient(data: _Data) -> Vector:
        return jax.grad(lambda at: penalised_loss(from_vector(data[0], at), *data[1:]))(vector)

    def information_at(at: Vector, data: _Data) -> Information:
        return observed_information(from_vector(data[0], at), *data[1:])

    hessian = information.observed + RIDGE * jnp.eye(len(vector))
    moved = -jnp.linalg.solve(hessian, eqx.filter_jvp(gradient, (data,), (change,))[1])
    bent = eqx.filter_jvp(information_at, (vector, data), (moved, change))[1]
    return (vector, information, status), (moved, bent, None)
