"""Moved to `lsm.procedures.results.words`."""

from lsm.procedures.results.words import value_unit

__all__ = ["value_unit"]
