"""The pure functions and the classes to extend, for use under `jit`, `vmap` and `grad`.

They compute in JAX's current precision. Enable float64 to match the table layer.
"""

from lsm.core.bellman.solver import AbstractValueModel, Transitions, solve_bellman
from lsm.core.chain.filtering import filter_beliefs, log_likelihood, visit_log_likelihoods
from lsm.core.chain.kernel import transition_matrices
from lsm.core.chain.sharding import shard_panel
from lsm.core.chain.smoothing import smooth
from lsm.core.chain.viterbi import viterbi
from lsm.core.estimation.convergence import Status
from lsm.core.estimation.information import Information
from lsm.core.estimation.maximum import Maximum, maximum_likelihood
from lsm.core.estimation.priors import numpyro_model
from lsm.core.influence.printed import utility_terms, w_operator
from lsm.core.model.emissions import AbstractEmission, Binomial, Categorical, Poisson
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import LatentModel
from lsm.core.model.rates import Rates
from lsm.core.panel.packed import make_panel
from lsm.core.panel.records import Panel
from lsm.core.panel.rectangular import panel_from_arrays
from lsm.core.parameters import from_vector, to_vector
from lsm.core.regime.policies import AbstractPolicy, policy_probabilities
from lsm.core.regime.state import State
from lsm.core.simulate.scenario import AbstractScenario, Moment, Protocol

__all__ = [
    "AbstractEmission",
    "AbstractPolicy",
    "AbstractScenario",
    "AbstractValueModel",
    "Binomial",
    "Categorical",
    "Gaussian",
    "Information",
    "LatentModel",
    "Maximum",
    "Moment",
    "Panel",
    "Poisson",
    "Protocol",
    "Rates",
    "State",
    "Status",
    "Transitions",
    "filter_beliefs",
    "from_vector",
    "log_likelihood",
    "make_panel",
    "maximum_likelihood",
    "numpyro_model",
    "panel_from_arrays",
    "policy_probabilities",
    "shard_panel",
    "smooth",
    "solve_bellman",
    "to_vector",
    "transition_matrices",
    "utility_terms",
    "visit_log_likelihoods",
    "viterbi",
    "w_operator",
]
