"""Work out each array from a table once in a call.

Users may edit a table between calls, so nothing is kept beyond the call.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])
_found: ContextVar[dict[Any, Any] | None] = ContextVar("found", default=None)


@contextmanager
def reusing() -> Iterator[None]:
    """For a block that edits the table of no `Visits`."""
    token = _found.set({} if (outer := _found.get()) is None else outer)
    try:
        yield
    finally:
        _found.reset(token)


def reused(function: F) -> F:
    """For a function of visits that reads their table and schema. Callers get copies of arrays."""

    @wraps(function)
    def wrapped(visits: Any, *arguments: Any) -> Any:
        if (found := _found.get()) is None:
            return function(visits, *arguments)
        key = function, id(visits.table), id(visits.schema), *map(id, arguments)
        if key not in found:
            # While they live, their ids are their own.
            found[key] = function(visits, *arguments), visits, arguments
        result = found[key][0]
        return result.copy() if isinstance(result, np.ndarray) else result

    return cast(F, wrapped)
