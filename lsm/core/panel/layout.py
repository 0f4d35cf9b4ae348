"""What a panel's positions stand for. A fitted model keeps this, to refuse any other panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from lsm.errors import InputError, listing
from lsm.schema.variables import JOINT_FAMILIES, Schema, Variable

Blocks = tuple[tuple[str, ...], ...]  # For each emission, the names of its measures.


def default_blocks(schema: Schema, apart: Sequence[str] = ()) -> Blocks:
    """The Gaussian measures together, then the bounded ones, then each other measure alone."""
    shared = [m for m in schema.measures if m.name not in apart]
    joint = [tuple(m.name for m in shared if m.family == family) for family in JOINT_FAMILIES]
    alone = [(m.name,) for m in schema.measures if not any(m.name in block for block in joint)]
    return tuple(filter(None, [*joint, *alone]))


@dataclass(frozen=True)
class Layout:
    """The measures of each emission, the treatments, the events and the covariates, in order."""

    blocks: tuple[tuple[Variable, ...], ...]
    treatments: tuple[str | int | float, ...]
    rate_covariates: tuple[Variable, ...]
    events: tuple[str | int | float, ...] = ()
    rate_changes: tuple[float, ...] = ()
    emission_covariates: tuple[tuple[Variable, ...], ...] = ()  # For each block, if any has some.
    initial_covariates: tuple[Variable, ...] = ()
    prompted: str | None = None  # The covariate that marks prompted visits.
    treatment_shift: bool = False
    event_times: str = "exact"
    care_reads: tuple[Variable, ...] = ()  # If there is a model of care.
    advancing: tuple[tuple[str, float], ...] = ()  # Rate covariates, with their rise in unit time.
    exact_times: bool = False

    @classmethod
    def of(
        cls,
        schema: Schema,
        blocks: Sequence[Sequence[str]] | None = None,
        rate_covariates: Sequence[str] = (),
        rate_changes: Sequence[float] = (),
        emission_covariates: Mapping[str, Sequence[str]] | None = None,
        initial_covariates: Sequence[str] = (),
        treatment_shift: bool = False,
        care_sees_state: bool = False,
        advancing: Sequence[tuple[str, float]] = (),
    ) -> Self:
        def covariates(names: Sequence[str]) -> tuple[Variable, ...]:
            return _named(list(dict.fromkeys(names)), schema.covariates, "covariates")

        chosen, shifts = blocks or default_blocks(schema), emission_covariates or {}
        _named(list(shifts), schema.measures, "measures")
        inputs = [covariates([c for m in block for c in shifts.get(m, ())]) for block in chosen]
        return cls(
            tuple(_named(names, schema.measures, "measures") for names in chosen),
            schema.treatments,
            covariates(rate_covariates),
            schema.events,
            tuple(sorted(map(float, rate_changes))),
            tuple(inputs) if any(inputs) else (),
            covariates(initial_covariates),
            schema.prompted,
            treatment_shift,
            schema.event_times,
            schema.variables if care_sees_state else (),
            tuple(advancing),
            bool(schema.exact_times),
        )

    @property
    def drift(self) -> tuple[float, ...]:
        """How far each of the rate covariates' regressors advances in a unit of time."""
        paces = dict(self.advancing)
        return tuple(paces.get(v.name, 0.0) for v in self.rate_covariates for _ in v.regressors)

    @property
    def measures(self) -> tuple[Variable, ...]:
        return tuple(measure for block in self.blocks for measure in block)

    def covariates_of(self, block: int) -> tuple[Variable, ...]:
        return self.emission_covariates[block] if self.emission_covariates else ()

    def shifting_treatments(self, block: int) -> int:
        """How many indicators of the treatment in force follow a block's covariates."""
        shifted = self.treatment_shift and self.blocks[block][0].family != "state"
        return len(self.treatments) * shifted


def _named(names: Sequence[str], known: tuple[Variable, ...], what: str) -> tuple[Variable, ...]:
    variables = {variable.name: variable for variable in known}
    if unknown := [name for name in names if name not in variables]:
        raise InputError(f"The visits' {what} are {listing(variables)}, not {listing(unknown)}.")
    return tuple(variables[name] for name in names)
