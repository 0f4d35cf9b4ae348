"""All that the library asks of a built-in family. To add one, see CONTRIBUTING.md."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lsm.core.arrays import AnyArray
from lsm.core.parameters import map_free
from lsm.schema.variables import Variable, written_family

# A row of the summary: its cell in a parameter's array, what it is of, and by what.
Cells = Iterator[tuple[tuple[int, ...], str, Any]]
BY_NAME: dict[str, Any] = {}  # Each family's class, by the name after a measure's colon,
BY_SAVED_NAME: dict[str, type] = {}  # and by its name in a saved result.
_LARGEST, _LARGEST_WHOLE = 1e100, 2**53  # Sums of squares stay finite, and counts exact.


class Support(NamedTuple):
    """The values that a measure can take. The default is any number."""

    low: float = -np.inf
    high: float = np.inf
    whole: bool = False
    open_below: bool = False  # Whether `low` itself is ruled out.
    labels: bool = False  # Whether the cells are labels, which are coded by position.

    @property
    def binary(self) -> bool:
        return self == Support(0, 1, whole=True)

    @property
    def continuous(self) -> bool:
        return not (self.whole or self.labels)

    @property
    def unbounded(self) -> bool:
        return not self.labels and self.high == np.inf

    def excludes(self, values: Float[np.ndarray, " visits"]) -> Bool[np.ndarray, " visits"]:
        """A blank is never excluded."""
        below = values <= self.low if self.open_below else values < self.low
        huge = np.abs(values) > (_LARGEST_WHOLE if self.whole else _LARGEST)
        return below | (values > self.high) | huge | (self.whole and values % 1 > 0)

    def __str__(self) -> str:
        low = f" {'above' if self.open_below else 'from'} {self.low:.15g}" * (self.low > -np.inf)
        high = f" to {self.high:.15g}" * (self.high < np.inf)
        return "a " + "whole " * self.whole + "number" + (low + high or f" below {_LARGEST:g}")


class Family:
    """Mix this into an emission that has a `shift` field, and give it `names` and `saved_as`.

    The defaults suit one measure with one linear predictor in each state.
    """

    names: ClassVar[tuple[str, ...]]  # As in `lsm.schema.variables.FAMILIES`.
    saved_as: ClassVar[str]  # It may never change.
    predictor: ClassVar[str]  # The field that is on the link scale, which covariates shift.
    effect: ClassVar[str] = "slope"  # Of a covariate. One that ends in `_ratio` is exponentiated.
    prior_sd: ClassVar[float] = 5.0
    if TYPE_CHECKING:
        shift: Any

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if hasattr(cls, "saved_as"):  # A user's subclass of a family does not take its place.
            BY_SAVED_NAME.setdefault(cls.saved_as, cls)
            BY_NAME.update({name: cls for name in cls.names if name not in BY_NAME})

    @classmethod
    def support(cls, measure: Variable) -> Support:
        return Support()

    @classmethod
    def stabilised(cls, values: Float[np.ndarray, " visits"]) -> Float[np.ndarray, " visits"]:
        """On a scale where the states have about equal variance, for clustering the visits."""
        return values

    @property
    def written(self) -> str:
        """As after a measure's colon."""
        return written_family(self.names[0])

    def expectation(self) -> Float[Array, "states ..."]:
        """The mean in each state. For labels, that of each level's indicator."""
        raise NotImplementedError

    def mismatch(self, measure: Variable) -> str | None:
        """Why this emission cannot be that of `measure`, if so."""
        return None

    @property
    def shift_shape(self) -> tuple[int, int]:
        """The rows and the outputs of the predictor."""
        rows, *outputs = getattr(self, self.predictor).shape
        return rows, (*outputs, 1)[0]

    def shifted(self, by: Float[AnyArray, "rows outputs"]) -> Self:
        """With this added on the link scale. Any covariates then no longer act."""
        this: Any = self
        linear = getattr(self, self.predictor)
        return replace(this, **{self.predictor: linear + by.reshape(linear.shape)}, shift=None)

    def with_inputs(self, inputs: Float[AnyArray, " inputs"]) -> Self:
        """The distribution at a visit with these inputs."""
        return self.shifted(self.shift(inputs))

    def input_effects(
        self, per_unit: Float[Array, "rows outputs inputs"]
    ) -> dict[str, Float[Array, "states reported inputs"]]:
        """What to report of the slopes of the `shift`."""
        return {self.effect: jnp.exp(per_unit) if self.effect.endswith("_ratio") else per_unit}

    def treatment_effects(self) -> Float[Array, "reported treatments"]:
        """What to report of each treatment's shift: it stays on the link scale."""
        return jnp.asarray(self.shift.common)

    def treatment_outputs(self, block: Sequence[Variable]) -> list[str]:
        """What each row of `treatment_effects` is a shift of."""
        return [measure.name for measure in block]

    def prior_means(self) -> Self:
        """Of each free parameter's normal prior, in its place."""
        return filled(self, 0.0)

    def prior_sds(self) -> Self:
        found: Any = filled(self, self.prior_sd)
        return found if self.shift is None else replace(found, shift=filled(self.shift, 1.0))

    def parameter_cells(
        self, name: str, shape: tuple[int, ...], block: Sequence[Variable]
    ) -> Cells:
        return default_cells(shape, block[0])

    def output_name(self, cell: tuple[int, ...], block: Sequence[Variable]) -> str | None:
        """What the effect in this cell of `input_effects` is on. None leaves it out."""
        return block[0].name


def family_of(measure: Variable) -> Any:
    return BY_NAME[measure.family]


def support_of(measure: Variable) -> Support:
    return family_of(measure).support(measure)


def filled(part: Any, value: float) -> Any:
    return map_free(lambda leaf: np.full(leaf.shape, value), part)


def default_cells(shape: tuple[int, ...], measure: Variable) -> Cells:
    if shape[1:] == (len(measure.levels),):
        for state in range(shape[0]):
            for level in measure.level_order:
                yield (state, level), measure.name, measure.levels[level]
    else:
        for cell in np.ndindex(shape):
            yield cell, measure.name, str(list(cell[1:])) if cell[1:] else None
