"""What a panel's positions stand for. A fitted model keeps this, to refuse any other panel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from lsm.errors import InputError, listing
from lsm.schema.variables import Schema, Variable

Blocks = tuple[tuple[str, ...], ...]  # For each emission, the names of its measures.


def default_blocks(schema: Schema, apart: Sequence[str] = ()) -> Blocks:
    """The Gaussian measures together, then each other measure alone."""
    joint = tuple(m.name for m in schema.measures if m.family == "gaussian" and m.name not in apart)
    alone = tuple((m.name,) for m in schema.measures if m.name not in joint)
    return (joint, *alone) if joint else alone


@dataclass(frozen=True)
class Layout:
    """The measures of each emission, the treatments and the rate covariates, in order."""

    blocks: tuple[tuple[Variable, ...], ...]
    treatments: tuple[str | int | float, ...]
    rate_covariates: tuple[Variable, ...]

    @classmethod
    def of(
        cls,
        schema: Schema,
        blocks: Sequence[Sequence[str]] | None = None,
        rate_covariates: Sequence[str] = (),
    ) -> Self:
        chosen = blocks or default_blocks(schema)
        measures = tuple(_named(names, schema.measures, "measures") for names in chosen)
        covariates = _named(rate_covariates, schema.covariates, "covariates")
        return cls(measures, schema.treatments, covariates)

    @property
    def measures(self) -> tuple[Variable, ...]:
        return tuple(measure for block in self.blocks for measure in block)


def _named(names: Sequence[str], known: tuple[Variable, ...], what: str) -> tuple[Variable, ...]:
    variables = {variable.name: variable for variable in known}
    if unknown := [name for name in names if name not in variables]:
        raise InputError(f"The visits' {what} are {listing(variables)}, not {listing(unknown)}.")
    return tuple(variables[name] for name in names)
