"""The run-time type checker that jaxtyping's import hook applies to the core."""

from typing import Any, Self

from beartype import BeartypeConf, FrozenDict, beartype

# The hook checks one method at a time, so beartype cannot tell which class `Self` means.
check = beartype(conf=BeartypeConf(hint_overrides=FrozenDict({Self: Any}), is_pep484_tower=True))
