"""What each column means. A fitted model reads new visits through the schema it was fitted on."""

import math
import re
from dataclasses import dataclass
from typing import Any, TypeAlias

from lsm.errors import InputError, listing, suggestion
from lsm.schema.labels import Label, label_key
from lsm.schema.ordering import display_order, numeric_order

Codes: TypeAlias = tuple[tuple[str, str], ...]  # Each column, or "" for all, with a missing code.
STATE_FAMILIES = ("state", "misclassified")  # These record the state itself: state k is level k.
JOINT_FAMILIES = ("gaussian", "bounded")  # The measures of each are correlated, and have lags.
NO_LIMITS = -math.inf, math.inf
# How each family is written, for help and messages that must not wait for JAX. Its class is a
# `lsm.core.model.family.Family` with that name. N is a number of trials; other words are numbers.
FAMILIES = [
    "gaussian",
    "bounded(LOW,HIGH)",
    "student",
    "lognormal",
    "gamma",
    "bernoulli",
    "binomial(N)",
    "poisson",
    "negbinomial",
    "ordinal",
    "categorical",
    *STATE_FAMILIES,
]


@dataclass(frozen=True)
class Variable:
    """A measure or a covariate. One with `levels` holds labels, and any other holds numbers."""

    name: str
    family: str = "gaussian"
    trials: int = 1
    levels: tuple[Label, ...] = ()
    declared_order: tuple[int, ...] = ()  # From a factor, or from value labels.
    arguments: tuple[float, ...] = ()  # Of the family, other than a number of trials.
    limits: tuple[float, float] = NO_LIMITS  # Of detection, at which a simulated value is censored.

    def sides(self, values: Any) -> Any:
        """For simulated values: -1 at the lower limit, 1 at the upper, and otherwise 0."""
        return 1 * (values == self.limits[1]) - 1 * (values == self.limits[0])

    @property
    def records_state(self) -> bool:
        return self.family in STATE_FAMILIES

    @property
    def level_order(self) -> tuple[int, ...]:
        """The positions of the levels, in the order to show them."""
        return self.declared_order or display_order(self.levels)

    @property
    def written(self) -> str:
        """As `parse_measure` reads it."""
        if self.family == "ordinal" and numeric_order(self.levels) != tuple(
            range(len(self.levels))
        ):
            mark = "|" if any("," in str(level) for level in self.levels) else ","
            return f"{self.name}:ordinal({mark.join(map(str, self.levels))})"
        return f"{self.name}:{written_family(self.family, self.trials, self.arguments)}"

    @property
    def regressors(self) -> list[str]:
        """Its own name, or an indicator's name for each level after the first."""
        return [f"{self.name}={level}" for level in self.levels[1:]] if self.levels else [self.name]


@dataclass(frozen=True)
class Schema:
    patient: str
    time: str
    treatment: str | None
    treatments: tuple[Label, ...]
    measures: tuple[Variable, ...]
    covariates: tuple[Variable, ...]
    dated: bool
    measures_inferred: bool
    ties: str
    missing: Codes = ()
    declared_order: tuple[int, ...] = ()  # Of the treatments.
    terminal: str | None = None  # A column or an expression.
    terminal_columns: tuple[str, ...] = ()  # What `terminal` reads.
    events: tuple[Label, ...] = ()
    end_time: str | None = None
    certain: str | None = None
    prompted: str | None = None  # The covariate that marks a visit prompted by illness.
    event_times: str = "exact"  # Or "interval": an event lies in the gap before its row.
    stop: str | None = None  # The column that ends each row's interval.
    wide: str | None = None  # If times came from the columns' names: their unit, or "".
    cluster: str | None = None  # The column of each patient's site,
    weights: str | None = None  # and that of their sampling weight.
    exact_times: bool | str = False  # Whether rows are the moments of moves, or a column that says.

    @property
    def sampling(self) -> list[str]:
        """The columns that make the patients more than a simple random sample."""
        return [name for name in (self.cluster, self.weights) if name is not None]

    @property
    def marks(self) -> list[str]:
        """The columns of 1 and 0 that say how a row's state was recorded."""
        return [name for name in (self.certain, self.exact_times) if isinstance(name, str)]

    @property
    def gaps_inform(self) -> bool:
        """Whether time in which nothing is recorded says something about health."""
        return bool(self.events or self.prompted)

    @property
    def state_measure(self) -> Variable | None:
        """The measure that records the state, exactly or with error."""
        return next((measure for measure in self.measures if measure.records_state), None)

    @property
    def treated(self) -> bool:
        """Whether the table has a treatment. Without one, every visit's is `none`."""
        return self.treatment is not None

    @property
    def treatment_order(self) -> tuple[int, ...]:
        """The positions of the treatments, in the order to show them."""
        return self.declared_order or display_order(self.treatments)

    @property
    def keys(self) -> list[str]:
        return [name for name in (self.patient, self.time, self.treatment) if name is not None]

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.measures + self.covariates

    @property
    def columns(self) -> list[str]:
        names = [*self.keys, *(v.name for v in self.variables)]
        others = dict.fromkeys((*self.terminal_columns, self.end_time, self.stop, *self.marks))
        return names + [name for name in others if name is not None and name not in names]

    def treatment_index(self, label: object) -> int:
        keys = [label_key(known) for known in self.treatments]
        if label_key(label) not in keys:
            raise InputError(
                f"There is no treatment {label!r}. The treatments are {listing(self.treatments)}."
            )
        return keys.index(label_key(label))


def _argument_names() -> dict[str, list[str]]:
    return {name: rest for name, *rest in (re.findall(r"\w+", each) for each in FAMILIES)}


def written_family(family: str, trials: int = 1, arguments: tuple[float, ...] = ()) -> str:
    given = [trials] if _argument_names().get(family) == ["N"] else arguments
    return family + f"({','.join(f'{each:.15g}' for each in given)})" * bool(given)


def _levels(text: str, listed: str) -> tuple[Label, ...]:
    levels = [each.strip() for each in listed.split("|" if "|" in listed else ",")]
    if len(levels) < 2 or not all(levels) or len(set(map(label_key, levels))) < len(levels):
        raise InputError(
            f"{text!r} needs two or more different levels, from lowest to highest, as in "
            "ordinal(none,mild,severe). If a level has a comma, put | between them."
        )
    return tuple(int(x) if re.fullmatch(r"0|-?[1-9]\d{0,17}", x) else x for x in levels)


def parse_measure(text: str, columns: list[str]) -> Variable:
    """Read `COLUMN`, `COLUMN:FAMILY` or `COLUMN:FAMILY(ARGUMENTS)`."""
    ordinal = re.fullmatch(r"(.*?):\s*ordinal\s*\((.*)\)\s*", text, re.IGNORECASE)
    if ordinal and text not in columns:
        return Variable(ordinal[1].strip(), "ordinal", levels=_levels(text, ordinal[2]))
    column, colon, spelled = text.rpartition(":")
    if not colon or text in columns:
        return Variable(text.strip())
    family, bracket, inside = (part.strip() for part in spelled.casefold().partition("("))
    known, name = _argument_names(), column.strip()
    if family not in known or (bracket and not known[family]):
        raise InputError(
            f"{text!r} names no known family.{suggestion(family, list(known))} "
            f"The families are {', '.join(FAMILIES[:-1])} and {FAMILIES[-1]}."
        )
    if known[family] == ["N"]:
        if not (trials := re.fullmatch(r"([1-9]\d{0,8})\s*\)", inside)):
            raise InputError(f"{text!r} needs its number of trials, as in '{column}:{family}(7)'.")
        return Variable(name, family, int(trials[1]))
    try:
        numbers = tuple(map(float, inside[:-1].split(","))) if inside.endswith(")") else ()
    except ValueError:
        numbers = ()
    if len(numbers) != len(known[family]) or not all(map(math.isfinite, numbers)):
        raise InputError(
            f"{text!r} needs numbers, as '{column}:{family}({','.join(known[family])})'."
        )
    if known[family] == ["LOW", "HIGH"] and not 0 < numbers[1] - numbers[0] < 1e100:
        raise InputError(f"{text!r} needs its floor first, and then a higher ceiling.")
    return Variable(name, family, arguments=numbers)
