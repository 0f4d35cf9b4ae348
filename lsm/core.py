"""The pure functions and the classes to extend, for use under `jit`, `vmap` and `grad`.

They compute in JAX's current precision. Enable float64 to match the table layer.
"""

from lsm.data.panel import Panel, make_panel
from lsm.inference.printed import utility_terms, w_operator
from lsm.latent.emissions import AbstractEmission, Binomial, Categorical, Poisson
from lsm.latent.filtering import filter_beliefs, log_likelihood
from lsm.latent.gaussian import Gaussian
from lsm.latent.model import LatentModel
from lsm.latent.priors import numpyro_model
from lsm.latent.rates import Rates
from lsm.latent.sharding import shard_panel
from lsm.latent.smoothing import smooth
from lsm.latent.transitions import transition_matrices
from lsm.latent.viterbi import viterbi
from lsm.parameters import from_vector, to_vector
from lsm.regimes.bellman import AbstractValueModel, Transitions, solve_bellman
from lsm.regimes.policies import AbstractPolicy, policy_probabilities
from lsm.regimes.state import State
from lsm.studies.scenario import AbstractScenario, Moment, Protocol

__all__ = [
    "AbstractEmission",
    "AbstractPolicy",
    "AbstractScenario",
    "AbstractValueModel",
    "Binomial",
    "Categorical",
    "Gaussian",
    "LatentModel",
    "Moment",
    "Panel",
    "Poisson",
    "Protocol",
    "Rates",
    "State",
    "Transitions",
    "filter_beliefs",
    "from_vector",
    "log_likelihood",
    "make_panel",
    "numpyro_model",
    "policy_probabilities",
    "shard_panel",
    "smooth",
    "solve_bellman",
    "to_vector",
    "transition_matrices",
    "utility_terms",
    "viterbi",
    "w_operator",
]
