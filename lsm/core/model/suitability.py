"""Whether a panel suits a model. JAX goes by position, so a mismatch would give a wrong number.

Columns may have other names than those that were fitted. What is refused is a sign that a position
now means something else.
"""

from collections.abc import Iterator, Sequence

from lsm.core.model.emissions import AbstractEmission
from lsm.core.model.family import Family, family_of
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.states import AbstractRecordedState
from lsm.core.panel.layout import Layout
from lsm.core.panel.records import Observations
from lsm.errors import InputError, listing
from lsm.schema.variables import Variable, written_family


def unsuited(problem: str) -> InputError:
    return InputError(
        f"This panel does not suit the model: {problem}. For a fitted model, use fit.panel or "
        "fit.panel_of(visits). Otherwise give the panel the model's blocks and rate_covariates."
    )


def check_block(emission: Gaussian | AbstractEmission, data: Observations) -> None:
    name, width = type(emission).__name__, data.values.shape[1]
    if isinstance(emission, Gaussian):
        wanted = emission.level.shape[1]
    elif isinstance(emission, AbstractRecordedState):
        wanted = 1
    else:  # A family with its own `log_densities` may read several measures.
        wanted = 1 if type(emission).log_densities is AbstractEmission.log_densities else width
    if wanted != width:
        raise unsuited(f"the model's {name} takes {wanted} measures; its block has {width}")


def check_inputs(emission: Gaussian | AbstractEmission, data: Observations) -> None:
    has_tails = getattr(type(emission), "log_tail", None) is not AbstractEmission.log_tail
    if data.censored is not None and not has_tails:
        raise InputError(
            f"{type(emission).__name__} needs a `log_tail` method to take censored cells. Add one, "
            "or choose a built-in family."
        )
    if not isinstance(emission, Family):
        return  # A user's family answers for itself, in `with_inputs`.
    wanted = 0 if emission.shift is None else emission.shift.inputs
    given = 0 if data.inputs is None else data.inputs.shape[1]
    if wanted != given:
        name = type(emission).__name__
        raise unsuited(f"the model's {name} takes {wanted or 'no'} inputs; its block has {given}")


def check_layout(
    emissions: Sequence[Gaussian | AbstractEmission], fitted: Layout | None, given: Layout
) -> None:
    """`fitted` is None for a model from `from_parameters`, whose emissions alone are known."""
    if fitted is not None:
        for what, ours, theirs in _differences(fitted, given):
            raise unsuited(
                f"the model's {what} are {listing(ours)}; the panel has {listing(theirs)}"
            )
    firsts = [block[0] for block in given.blocks]
    ours = [_read_as(b[0]) for b in fitted.blocks] if fitted else list(map(_family, emissions))
    theirs = list(map(_read_as, firsts))
    # A count may have been read as any number, so only a family that moved is sure to be a mistake.
    differing = [(a, b) for a, b in zip(ours, theirs, strict=True) if a != b]
    if {a for a, _ in differing} & {b for _, b in differing}:
        raise unsuited(f"the model's families are {listing(ours)}; the panel has {listing(theirs)}")
    for emission, first in zip(emissions, firsts, strict=True):
        if isinstance(emission, Family) and (problem := emission.mismatch(first)):
            raise unsuited(problem)


def _read_as(measure: Variable) -> str:
    return written_family(family_of(measure).names[0], measure.trials)


def _family(emission: Gaussian | AbstractEmission) -> str:
    return emission.written if isinstance(emission, Family) else type(emission).__name__


def _differences(fitted: Layout, given: Layout) -> Iterator[tuple[str, Sequence, Sequence]]:
    if _relabelled(fitted.treatments, given.treatments):
        yield "treatments", fitted.treatments, given.treatments
    if _relabelled(fitted.events, given.events):
        yield "terminal events", fitted.events, given.events
    if fitted.rate_changes != given.rate_changes:
        yield "rate changes", fitted.rate_changes, given.rate_changes
    if fitted.advancing != given.advancing:
        yield "advancing covariates", fitted.advancing or ["none"], given.advancing or ["none"]
    for what, *variables in (
        ("measures", fitted.measures, given.measures),
        ("rate covariates", fitted.rate_covariates, given.rate_covariates),
        ("initial covariates", fitted.initial_covariates, given.initial_covariates),
        *(
            ("emission covariates", *pair)
            for pair in zip(fitted.emission_covariates, given.emission_covariates, strict=False)
        ),
    ):
        ours, theirs = ([variable.name for variable in each] for each in variables)
        if any(name in theirs[:k] + theirs[k + 1 :] for k, name in enumerate(ours)):
            yield what, ours, theirs
        for one, other in zip(*variables, strict=False):
            if _relabelled(one.levels, other.levels) or _miscoded(one, other):
                yield (
                    f"levels of {one.name!r}",
                    one.levels or ["numbers"],
                    other.levels or ["numbers"],
                )


def _relabelled(ours: Sequence[object], theirs: Sequence[object]) -> bool:
    """Whether they share a label, yet disagree at some position."""
    one, other = ([str(x).casefold().removesuffix(".0") for x in each] for each in (ours, theirs))
    return bool(set(one) & set(other)) and one[: len(other)] != other


def _miscoded(one: Variable, other: Variable) -> bool:
    """Whether one holds numbers, where the other holds positions that are not its own labels."""
    levels = one.levels or other.levels
    return not (one.levels and other.levels) and levels != tuple(range(len(levels)))
