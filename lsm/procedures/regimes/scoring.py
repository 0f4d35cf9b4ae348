"""Score many regimes at once."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from lsm.compiling import Call, compiled
from lsm.core.arrays import AnyArray
from lsm.core.bellman.decisions import Equations
from lsm.core.bellman.improve import PolicySearch
from lsm.core.bellman.objective import Appraisal, appraise
from lsm.core.parameters import from_vector
from lsm.core.regime.policies import with_floor
from lsm.core.regime.regimes import PolicyRegime
from lsm.procedures.regimes.rules import choices


@compiled
def _appraise_listed(equations: Equations, probabilities: AnyArray) -> Appraisal:
    return jax.vmap(appraise, (None, 0))(equations, probabilities)


@compiled
def _appraise_vectors(search: PolicySearch, vectors: AnyArray) -> Appraisal:
    return jax.vmap(appraise, (None, 0))(search.equations, jax.vmap(search.probabilities)(vectors))


def _batch_size(equations: Equations) -> int:
    """Batches of one size compile once, and bound the memory."""
    return int(np.clip(2**20 // len(equations.patient), 1, 8))


def _filled(rows: np.ndarray, equations: Equations) -> np.ndarray:
    return np.resize(rows, (_batch_size(equations), *rows.shape[1:]))


def vectors_call(search: PolicySearch, vector: np.ndarray) -> Call:
    return _appraise_vectors, search, _filled(vector[None], search.equations)


def listed_call(equations: Equations, probabilities: np.ndarray) -> Call:
    return _appraise_listed, equations, _filled(probabilities[None], equations)


def _in_batches(
    rows: np.ndarray, equations: Equations, score: Callable[[Any], Appraisal]
) -> Appraisal:
    size = _batch_size(equations)
    batches = (_filled(rows[i : i + size], equations) for i in range(0, len(rows), size))
    found = jax.tree.map(lambda *each: np.concatenate(each)[: len(rows)], *map(score, batches))
    return found._replace(
        objective=np.where(np.isfinite(found.objective), found.objective, -np.inf)
    )


def appraise_listed(equations: Equations, probabilities: np.ndarray) -> Appraisal:
    """A regime with no solution has an objective of minus infinity."""
    return _in_batches(probabilities, equations, partial(_appraise_listed, equations))


def appraise_vectors(search: PolicySearch, vectors: np.ndarray) -> Appraisal:
    return _in_batches(vectors, search.equations, partial(_appraise_vectors, search))


def probabilities_at(search: PolicySearch, vector: np.ndarray) -> np.ndarray:
    regime = PolicyRegime(from_vector(search.policy, vector), search.stochastic)
    chances = np.asarray(compiled(choices)(regime, search.states).chances)
    return with_floor(chances, np.asarray(search.states.feasible), search.floor)


def supported(barriers: Any, chosen: int) -> np.ndarray:
    """The regimes that the data support about as well as the one chosen, or better."""
    return barriers <= barriers[chosen] + 0.01
