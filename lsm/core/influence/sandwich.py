"""The stacked sandwich, clustered by patient.

The latent model's score, the propensity model's score, the Bellman equations and the reference
mean form one system of estimating equations. A patient's row of its sandwich is the derivative of
the estimate with respect to how many times that patient is counted. Reverse-mode autodiff gives
every row in one pass, and never forms the stacked Jacobian.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from lsm.core.arrays import AnyArray, full_precision, namespace
from lsm.core.bellman.decisions import Decisions, Equations
from lsm.core.bellman.equations import Transitions, bellman_terms, estimating_function
from lsm.core.bellman.solver import solve_bellman
from lsm.core.chain.filtering import AnyPanel, filter_beliefs
from lsm.core.estimation.maximum import Maximum
from lsm.core.model.latent import LatentModel
from lsm.core.panel.parts import add_up
from lsm.core.panel.records import Panel
from lsm.core.panel.units import Units
from lsm.core.parameters import from_vector, to_vector
from lsm.core.regime.values import ValueFeatures
from lsm.core.shapes import Beliefs, Parameters, PerVisit, Probabilities, Scalar
from lsm.errors import InputError


class Sensitivity(NamedTuple):
    value: Float[AnyArray, "*regimes"]
    by_count: Float[AnyArray, " patients"]
    by_belief: Beliefs
    gross_error: Scalar  # How far one transition with an extreme utility would move the value.
    units: Units | None = None  # Those of the decisions.


def sensitivity(
    estimate: Callable[[Float[AnyArray, " patients"], Beliefs], tuple[Scalar, Scalar]],
    decisions: Decisions,
) -> Sensitivity:
    """Of a function from the patients' counts and the beliefs to a value and its gross error."""
    at = jnp.ones(decisions.patients), decisions.states.hidden
    (value, gross_error), slopes = jax.value_and_grad(estimate, (0, 1), has_aux=True)(*at)
    return Sensitivity(value, slopes[0], slopes[1], gross_error, decisions.units)


def gross_error(transitions: Transitions, shares: Float[AnyArray, "*folds visits"]) -> Scalar:
    """`shares` are the value's sensitivities to the utilities, on any scale."""
    effective_size = shares.sum() ** 2 / jnp.square(shares).sum()
    return jnp.ptp(transitions.centred_utility) * transitions.horizon / effective_size


def value_sensitivity(
    decisions: Decisions,
    probabilities: Probabilities | None,
    care: Any = False,
    equations: Equations | None = None,
) -> Sensitivity:
    """A regime is used with the filter as fitted, so its choices are held fixed.

    `care` values current care instead, with the same compiled code. `equations` are those of the
    decisions, if they are at hand.
    """

    def ratio(of: Equations) -> PerVisit:
        return jnp.where(care, 1, of.ratio(probabilities))

    def estimate(counts: Float[AnyArray, " patients"], belief: Beliefs) -> tuple[Scalar, Scalar]:
        moved = decisions.equations(belief, counts)
        solution = solve_bellman(moved.transitions, ratio(moved))
        return solution.value, gross_error(moved.transitions, solution.shares)

    if not isinstance(features := decisions.value_model, ValueFeatures):
        return sensitivity(estimate, decisions)

    # To first order the value moves as itself plus the equations times the adjoint, with that and
    # the coefficients held fixed. Only their two combinations of the features enter, so no
    # derivative needs a column for every feature.
    equations = equations or decisions.equations()
    solution = solve_bellman(equations.transitions, ratio(equations))
    both = jnp.stack([solution.coefficients, solution.adjoint], axis=1)
    narrow = replace(features, whitening=features.whitening @ both[1:])
    coefficients, adjoint = jnp.concatenate([both[:1], jnp.eye(2)]).T

    def lagrangian(counts: Float[AnyArray, " patients"], belief: Beliefs) -> tuple[Scalar, Scalar]:
        moved = replace(decisions, value_model=narrow).equations(belief, counts)
        transitions, ratios = moved.transitions, ratio(moved)
        rows = estimating_function(
            transitions, ratios / (transitions.weight @ ratios), coefficients
        )
        total = bellman_terms(transitions, coefficients).value + (rows @ adjoint).sum()
        return total, gross_error(equations.transitions, solution.shares)

    return sensitivity(lagrangian, decisions)._replace(value=solution.value)


def through_filter(model: LatentModel, panel: AnyPanel, by_belief: Beliefs) -> Parameters:
    """From a derivative in the beliefs to one in the model's free parameters."""

    def weighted(vector: Parameters, part: AnyPanel, by_belief: Beliefs) -> Scalar:
        return jnp.vdot(by_belief, filter_beliefs(from_vector(model, vector), part))

    slope = partial(jax.grad(weighted), to_vector(model))
    return add_up(lambda *part: (slope(*part), None), panel, by_belief)[0]


def patient_influence(
    direct: Float[AnyArray, " patients"], through_model: Any = 0.0, units: Units | None = None
) -> Float[AnyArray, " units"]:
    """Each patient's or site's share of an estimate's error. The squares sum to its variance."""
    total = direct + through_model
    if units is not None:
        return units.errors(total)
    return (total - total.mean()) * (len(total) / (len(total) - 1)) ** 0.5


class Sandwich(NamedTuple):
    value: Float[AnyArray, "*regimes"]
    influence: Float[AnyArray, "*regimes patients"]

    @property
    def standard_error(self) -> Float[AnyArray, "*regimes"]:
        return namespace(self).linalg.norm(self.influence, axis=-1)


@full_precision
def sandwich(
    decisions: Decisions,
    probabilities: Probabilities | None,
    fit: Maximum | None = None,
    panel: Panel | None = None,
) -> Sandwich:
    """The value of the regime with these probabilities, or of current care for None.

    Pass the `fit` and the `panel` that gave the beliefs. Without them, beliefs count as known.
    """
    found = value_sensitivity(decisions, probabilities)
    if fit is None or panel is None:
        if fit is not panel:
            raise InputError("Pass the fit together with its panel.")
        return Sandwich(found.value, patient_influence(found.by_count, 0.0, found.units))
    through_model = fit.information.influence @ through_filter(fit.model, panel, found.by_belief)
    return Sandwich(found.value, patient_influence(found.by_count, through_model, found.units))
