"""Work through a large cohort's rows in blocks, so that nothing wide is held for them all."""

from collections.abc import Callable
from typing import Any

import jax

from lsm.core import tuning
from lsm.core.arrays import flattened

_ROWS = 1024


def needs_blocks(rows: int) -> bool:
    return rows >= tuning.IN_BLOCKS


def whole_blocks(rows: int) -> int:
    """Round up to a size that can be taken in blocks, if it needs them."""
    return -(-rows // _ROWS) * _ROWS if needs_blocks(rows) else rows


def block_count(rows: int) -> int:
    """One for a small cohort, or for rows that were not padded to `whole_blocks`."""
    return rows // _ROWS if needs_blocks(rows) and not rows % _ROWS else 1


def by_block(function: Callable[[Any], Any], rows: Any) -> Any:
    """Each block's result, on a new first axis. A derivative computes the blocks again."""
    count = block_count(len(jax.tree.leaves(rows)[0]))
    blocks = jax.tree.map(
        lambda leaf: leaf.reshape(count, len(leaf) // count, *leaf.shape[1:]), rows
    )
    return jax.lax.map(jax.checkpoint(function), blocks)


def by_row(function: Callable[[Any], Any], rows: Any) -> Any:
    """`vmap`, for a function whose result is narrower than its workings."""
    return in_turn(jax.vmap(function), rows)


def in_turn(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function(rows)`, where each row's result depends on that row alone."""
    if block_count(len(jax.tree.leaves(rows)[0])) == 1:
        return function(rows)
    return jax.tree.map(flattened, by_block(function, rows))
