"""The pure functions and the classes to extend, for use under `jit`, `vmap` and `grad`.

They compute in JAX's current precision. Enable float64 to match the table layer.
"""

from lsm.core.bellman.criteria import Average, Discounted, HalfLife
from lsm.core.bellman.decisions import Decisions, make_decisions
from lsm.core.bellman.equations import AbstractValueModel, Transitions, estimating_function
from lsm.core.bellman.improve import improve_policy
from lsm.core.bellman.robust import robust_outcome
from lsm.core.bellman.solver import solve_bellman
from lsm.core.chain.filtering import filter_beliefs, log_likelihood, visit_log_likelihoods
from lsm.core.chain.kernel import transition_matrices
from lsm.core.chain.sharding import shard_panel
from lsm.core.chain.smoothing import smooth
from lsm.core.chain.viterbi import viterbi
from lsm.core.estimation.convergence import Status
from lsm.core.estimation.information import Information
from lsm.core.estimation.maximum import Maximum, maximum_likelihood
from lsm.core.estimation.priors import numpyro_model
from lsm.core.estimation.score_test import score_test
from lsm.core.influence.printed import c1, c2, c3, d1, d2, d3, utility_terms, w_operator
from lsm.core.influence.sandwich import sandwich
from lsm.core.model.bounded import Bounded
from lsm.core.model.care import CareModel
from lsm.core.model.continuous import Gamma, Lognormal, Student
from lsm.core.model.emissions import AbstractEmission, Binomial, Categorical, Poisson
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import LatentModel
from lsm.core.model.negbinomial import NegativeBinomial
from lsm.core.model.ordinal import Ordinal
from lsm.core.model.rates import Rates
from lsm.core.model.shift import Shift
from lsm.core.model.states import Misclassified, Observed
from lsm.core.panel.packed import make_panel
from lsm.core.panel.records import Panel
from lsm.core.panel.rectangular import panel_from_arrays
from lsm.core.parameters import from_vector, to_vector
from lsm.core.prognosis.spells import (
    first_passage_times,
    next_state_probabilities,
    occupancy_probabilities,
    time_in_states,
)
from lsm.core.regime.basis import Linear, Quadratic
from lsm.core.regime.nudge import Nudge
from lsm.core.regime.policies import AbstractPolicy, LinearPolicy, policy_probabilities
from lsm.core.regime.propensity import Propensity
from lsm.core.regime.state import State
from lsm.core.regime.weights import gap_weights
from lsm.core.simulate.cohort import Cohort, cohort_decisions, simulate_cohort
from lsm.core.simulate.model import ModelScenario
from lsm.core.simulate.scenario import AbstractScenario, Moment, Protocol
from lsm.core.simulate.simulator import rollout

__all__ = [
    "AbstractEmission",
    "AbstractPolicy",
    "AbstractScenario",
    "AbstractValueModel",
    "Average",
    "Binomial",
    "Bounded",
    "CareModel",
    "Categorical",
    "Cohort",
    "Decisions",
    "Discounted",
    "Gamma",
    "Gaussian",
    "HalfLife",
    "Information",
    "LatentModel",
    "Linear",
    "LinearPolicy",
    "Lognormal",
    "Maximum",
    "Misclassified",
    "ModelScenario",
    "Moment",
    "NegativeBinomial",
    "Nudge",
    "Observed",
    "Ordinal",
    "Panel",
    "Poisson",
    "Propensity",
    "Protocol",
    "Quadratic",
    "Rates",
    "Shift",
    "State",
    "Status",
    "Student",
    "Transitions",
    "c1",
    "c2",
    "c3",
    "cohort_decisions",
    "d1",
    "d2",
    "d3",
    "estimating_function",
    "filter_beliefs",
    "first_passage_times",
    "from_vector",
    "gap_weights",
    "improve_policy",
    "log_likelihood",
    "make_decisions",
    "make_panel",
    "maximum_likelihood",
    "next_state_probabilities",
    "numpyro_model",
    "occupancy_probabilities",
    "panel_from_arrays",
    "policy_probabilities",
    "robust_outcome",
    "rollout",
    "sandwich",
    "score_test",
    "shard_panel",
    "simulate_cohort",
    "smooth",
    "solve_bellman",
    "time_in_states",
    "to_vector",
    "transition_matrices",
    "utility_terms",
    "visit_log_likelihoods",
    "viterbi",
    "w_operator",
]
