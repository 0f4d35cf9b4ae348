"""Score many regimes at once."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from lsm.compiling import compiled
from lsm.core.arrays import AnyArray
from lsm.core.bellman.decisions import Equations
from lsm.core.bellman.improve import PolicySearch
from lsm.core.bellman.objective import Appraisal, appraise


@compiled
def _appraise_listed(equations: Equations, probabilities: AnyArray) -> Appraisal:
    return jax.vmap(appraise, (None, 0))(equations, probabilities)


@compiled
def _appraise_vectors(search: PolicySearch, vectors: AnyArray) -> Appraisal:
    return jax.vmap(appraise, (None, 0))(search.equations, jax.vmap(search.probabilities)(vectors))


def _in_batches(rows: np.ndarray, visits: int, score: Callable[[Any], Appraisal]) -> Appraisal:
    """Batches of one size compile once, and bound the memory."""
    size = int(np.clip(2**21 // visits, 1, 8))
    batches = (
        np.resize(rows[i : i + size], (size, *rows.shape[1:])) for i in range(0, len(rows), size)
    )
    found = jax.tree.map(lambda *each: np.concatenate(each)[: len(rows)], *map(score, batches))
    return found._replace(merit=np.where(np.isfinite(found.merit), found.merit, -np.inf))


def appraise_listed(equations: Equations, probabilities: np.ndarray) -> Appraisal:
    """A regime with no solution has a merit of minus infinity."""
    return _in_batches(probabilities, len(equations.patient), partial(_appraise_listed, equations))


def appraise_vectors(search: PolicySearch, vectors: np.ndarray) -> Appraisal:
    return _in_batches(vectors, len(search.equations.patient), partial(_appraise_vectors, search))


def supported(barriers: Any, chosen: int) -> np.ndarray:
    """The regimes that the data support about as well as the one chosen, or better."""
    return barriers <= barriers[chosen] + 0.01
