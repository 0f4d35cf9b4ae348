"""Work through a large cohort's rows in blocks, so that nothing wide is held for them all."""

import math
from collections.abc import Callable
from typing import Any

import jax

from lsm.core import tuning

_MOST_ROWS, _FEWEST_ROWS = 4096, 256  # A block stays in the processor's cache.


def block_count(rows: int) -> int:
    """One for a small cohort, or for rows that were not padded to a round number."""
    size = math.gcd(rows, _MOST_ROWS)
    return rows // size if rows >= tuning.LARGE_COHORT and size >= _FEWEST_ROWS else 1


def by_block(function: Callable[[Any], Any], rows: Any) -> Any:
    """Each block's result, on a new first axis. A derivative computes the blocks again."""
    count = block_count(len(jax.tree.leaves(rows)[0]))
    blocks = jax.tree.map(
        lambda leaf: leaf.reshape(count, len(leaf) // count, *leaf.shape[1:]), rows
    )
    return jax.lax.map(jax.checkpoint(function), blocks)


def by_row(function: Callable[[Any], Any], rows: Any) -> Any:
    """`vmap`, for a function whose result is narrower than its workings."""
    if block_count(size := len(jax.tree.leaves(rows)[0])) == 1:
        return jax.vmap(function)(rows)
    found = by_block(jax.vmap(function), rows)
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), found)
