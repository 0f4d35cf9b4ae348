"""NUTS for the latent model, from the maximum and in coordinates that its curvature makes round."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray
from numpyro.handlers import substitute
from numpyro.infer.hmc import hmc
from numpyro.infer.util import log_density

from lsm.compiling import compiled, cpu_options
from lsm.core.arrays import AnyArray
from lsm.core.chain.dynamics import Dynamics
from lsm.core.chain.filtering import filter_beliefs, log_likelihood
from lsm.core.estimation import priors
from lsm.core.estimation.information import Curvature
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel
from lsm.core.parameters import from_vector, to_vector
from lsm.precision import to_host
from lsm.procedures.latent.ordering import matched
from lsm.procedures.latent.posterior import TREE_DEPTH

STEPS_AT_ONCE = 25
_ACCEPTANCE = 0.9


class _Coordinates:
    """A vector for all the sites. A rate that the data say little about follows the spread.

    Otherwise those rates and the spread form a funnel, which NUTS cannot enter.
    """

    def __init__(self, model: LatentModel, information: Curvature) -> None:
        self.template, sites = model, priors.site_values(model)
        self.shrinkage = information.shrinkage
        sites["rate_spread"] = np.log(sites["rate_spread"])
        self.start, self.unravel = ravel_pytree(sites)
        self.following = np.zeros(())
        # A maximum on a boundary has no curvature to speak of, but none below zero either.
        values, directions = np.linalg.eigh(information.observed)
        root = directions * np.sqrt(np.maximum(values, 0))
        slopes = np.asarray(jax.jit(jax.jacfwd(lambda at: to_vector(self.model(at))))(self.start))
        from_data = slopes.T @ root @ root.T @ slopes
        from_prior = np.asarray(jax.jit(jax.hessian(lambda at: -self.log_prior(at)))(self.start))
        known = self.unravel(jnp.diag(from_data)).get("rate_deviations", np.zeros(()))
        self.following = 1 / (1 + np.asarray(known) * priors.SPREAD_MEDIAN**2)
        self.scaling = np.linalg.cholesky(np.linalg.inv(from_data + np.diag(np.diag(from_prior))))

    def sites(self, vector: Array) -> tuple[dict[str, Array], Array]:
        """Their values, and the log of the change in volume."""
        sites = self.unravel(vector)
        volume = log_spread = sites["rate_spread"]
        sites["rate_spread"] = jnp.exp(log_spread)
        if "rate_deviations" in sites:
            stretch = self.following * (log_spread - np.log(priors.SPREAD_MEDIAN))
            sites["rate_deviations"] = sites["rate_deviations"] * jnp.exp(stretch)
            volume = volume + stretch.sum()
        return sites, volume

    def model(self, vector: Array) -> LatentModel:
        return substitute(priors.numpyro_model, self.sites(vector)[0])(self.template)

    def log_prior(self, vector: Array) -> Array:
        sites, volume = self.sites(vector)
        given = self.template, None, self.shrinkage
        return log_density(priors.numpyro_model, given, {}, sites)[0] + volume

    def at(self, position: Array) -> Array:
        return self.start + self.scaling @ position


class Chains(NamedTuple):
    vectors: np.ndarray  # chains x draws x parameters
    spread: np.ndarray
    diverging: np.ndarray
    energy: np.ndarray
    steps: np.ndarray  # Of the leapfrog integrator.


def run_nuts(
    model: LatentModel,
    information: Curvature,
    panel: Panel,
    sizes: tuple[int, int, int],
    seed: int,
    advance: Callable[[], None],
) -> Chains:
    """`sizes` are the chains, the warm-up steps and the draws of each."""
    chains, warmup, draws = sizes
    space = _Coordinates(model, information)

    def potential_for(data: Panel) -> Callable[[Array], Array]:
        def potential(position: Array) -> Array:
            vector = space.at(position)
            return -space.log_prior(vector) - log_likelihood(space.model(vector), data)

        return potential

    initialise, step = hmc(potential_fn_gen=potential_for, algo="NUTS")

    # JAX frees these closures' code with them, where `compiled` would keep it for good.
    jit = partial(jax.jit, compiler_options=cpu_options())

    @jit
    def begin(key: PRNGKeyArray, data: Panel) -> Any:
        # Chains start about a standard error apart, so that R-hat can tell if they fail to mix.
        own, key = jax.random.split(key)
        options = {
            "step_size": 0.3,
            "target_accept_prob": _ACCEPTANCE,
            "max_tree_depth": TREE_DEPTH,
        }
        position = jax.random.normal(own, space.start.shape)
        return initialise(position, warmup, model_args=(data,), rng_key=key, **options)

    @jit
    def proceed(state: Any, data: Panel) -> Any:
        def once(state: Any, _: None) -> tuple[Any, Any]:
            state = step(state, model_args=(data,))
            vector = space.at(state.z)
            spread = space.sites(vector)[0]["rate_spread"]
            about = state.diverging, state.energy, state.num_steps
            return state, (to_vector(space.model(vector)), spread, *about)

        return jax.lax.scan(once, state, length=STEPS_AT_ONCE)

    panel, found = jax.device_put(panel), []
    for key in jax.random.split(jax.random.PRNGKey(seed), chains):
        state, parts = begin(key, panel), []
        for _ in range(0, warmup + draws, STEPS_AT_ONCE):
            state, part = proceed(state, panel)
            parts.append(to_host(part))
            advance()
        found.append([np.concatenate(p)[warmup : warmup + draws] for p in zip(*parts, strict=True)])
    return Chains(*map(np.array, zip(*found, strict=True)))


@compiled
def _overlaps(model: LatentModel, panel: Panel, vectors: AnyArray) -> Array:
    target = filter_beliefs(model, panel) * panel.present[:, None]
    return jax.lax.map(lambda v: target.T @ filter_beliefs(from_vector(model, v), panel), vectors)


def align(model: LatentModel, panel: Panel, vectors: np.ndarray) -> tuple[np.ndarray, int]:
    """Relabel each draw to agree best with `model` about the visits. Also counts the changes."""
    flat = vectors.reshape(-1, vectors.shape[-1]).copy()
    changed, shape = 0, Dynamics(model).joint(np.zeros(model.hidden_size)).shape
    for index, overlap in enumerate(np.asarray(_overlaps(model, panel, flat))):
        drawn = from_vector(model, flat[index])
        if (moved := matched(drawn, overlap.reshape(shape * 2))) is not drawn:
            flat[index] = to_vector(moved)
            changed += 1
    return flat.reshape(vectors.shape), changed
