"""The user's choices about the regime and its intervals."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from lsm import limits
from lsm.core.bellman.criteria import Criterion, TerminalUtility
from lsm.core.bellman.equations import AbstractValueModel
from lsm.core.regime.basis import Basis
from lsm.core.regime.nudge import Nudge
from lsm.core.regime.policies import AbstractPolicy
from lsm.core.regime.utility import UtilityFunction
from lsm.data import formulas
from lsm.data import visits as table
from lsm.data.names import find_column
from lsm.data.sites import require_simple_sample
from lsm.data.visits import Visits, column_name
from lsm.errors import InputError, check_choice, check_whole, listing
from lsm.procedures.regimes.kinds import Deterministic, Nudged, Stochastic
from lsm.procedures.regimes.rules import Regime

_MOST_ODDS = 1000


def utility_columns(rule: str | UtilityFunction, visits: Visits) -> set[str]:
    """The columns that a utility can read."""
    if isinstance(rule, str):
        return formulas.columns_read(rule, visits)
    return {name for name in visits.table if pd.api.types.is_float_dtype(visits.table[name])}


def check_odds(odds: Any, or_one: bool = False) -> None:
    if not (isinstance(odds, numbers.Real) and 1 - or_one * 1e-12 < float(odds) <= _MOST_ODDS):
        raise InputError(f"The odds must be above 1 and at most {_MOST_ODDS:,}, not {odds!r}.")


def refuse_weights(options: Mapping[str, Any]) -> None:
    """Where care sees the state, all that rests on the chance of a treatment given the record."""
    asked = {
        f"the {options['estimator']} estimator": options["estimator"] not in (None, "model"),
        "a nudge": options["policy"] == "nudge",
        "a known propensity": options["propensity"] is not None,
        "a search of regimes": options["regimes"] or options["policy_class"] is not None,
    }
    for what in filter(asked.get, asked):
        raise InputError(
            f"This model's care sees the hidden state, so weights are not valid, and nor is "
            f"{what}. Leave that out: the regime is planned, and the model values it. Or fit "
            "without --care-sees-state."
        )


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of `lsm.analyze`."""

    utility: str | UtilityFunction
    criterion: Criterion
    policy: str
    basis: str | Basis
    policy_class: AbstractPolicy | None
    regimes: Mapping[str, Regime] | None
    value_model: AbstractValueModel | None
    propensity: str | None
    feasible: Mapping[Any, str]
    reference: str | Visits
    floor: float
    weighting: str
    sticky: bool | None
    variance: str
    folds: int
    level: float
    seed: int
    method: str = "vlearning"
    estimator: str = "weighted"
    odds: float | None = None  # For a nudge alone.
    terminal_utility: TerminalUtility = None
    value_degree: int | None = 1  # As in results that were saved without this option.
    negative_control: str | None = None
    harm: str | None = None
    harm_limit: float | None = None
    subgroups: Sequence[str] | None = None
    rules: Mapping[str, str] | None = None
    tree_columns: Sequence[str] | None = None
    outcome_times: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_choice("policy", self.policy, ("deterministic", "stochastic", "nudge"))
        check_choice("method", self.method, ("vlearning", "planning"))
        check_choice("estimator", self.estimator, ("weighted", "doubly-robust", "model"))
        check_choice("weighting", self.weighting, ("gap", "equal"))
        check_choice("variance", self.variance, ("sandwich", "printed"))
        check_choice("sticky", self.sticky, (None, True, False))
        if self.value_degree is not None:
            check_whole("value_degree", self.value_degree, 1, 3)
        check_whole("folds", self.folds, 2, 100)
        check_whole("seed", self.seed, 0, limits.SEED)
        if not callable(self.basis):
            check_choice("basis", self.basis, ("linear", "quadratic", "radial"))
        for name in ("floor", "level"):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
                raise InputError(f"{name} must lie between 0 and 1, not {value!r}.")
        kinds: dict[str, tuple[Any, str]] = {
            "criterion": (
                Criterion,
                "lsm.Discounted(discount), lsm.Average(), lsm.HalfLife(time) or another Criterion",
            ),
            "policy_class": (AbstractPolicy | None, "an instance of a subclass of AbstractPolicy"),
            "value_model": (AbstractValueModel | None, "an instance of an AbstractValueModel"),
            "regimes": (Mapping | None, "a dict from names to regimes"),
            "feasible": (Mapping, "a dict from treatments to expressions"),
            "propensity": (str | None, "a column name"),
            "negative_control": (str | None, "a column name"),
            "harm": (str | None, "an expression"),
            "rules": (Mapping | None, "a dict from names to expressions"),
            "reference": (str | Visits, "'first', 'all', an expression, or Visits"),
        }
        for name, (kind, wanted) in kinds.items():
            if not isinstance(getattr(self, name), kind):
                raise InputError(f"{name} must be {wanted}, not {getattr(self, name)!r}.")
        if not (isinstance(self.utility, str) or callable(self.utility)):
            raise InputError("The utility must be an expression or a function.")
        if self.regimes is not None:
            limits.check(len(self.regimes), limits.REGIMES, "regimes", "Search a policy class.")
            if not self.regimes or self.policy_class is not None or self.stochastic:
                raise InputError(
                    "regimes needs at least one regime, and no policy or policy_class."
                )
        if any(isinstance(e, Nudge) for e in (self.policy_class, *(self.regimes or {}).values())):
            raise InputError("Learn a nudge with policy='nudge', or value it with compare.")
        if self.variance == "printed" and self.value_model is not None:
            raise InputError("The printed variance is defined for linear value models only.")
        if self.nudged:
            check_odds(self.odds)
        elif self.odds is not None:
            raise InputError("The odds bound a nudge. Add --policy nudge (policy='nudge').")
        if self.terminal_utility is not None and self.criterion.terminal_utility is not None:
            raise InputError("Give the terminal utility once: in the criterion, or beside it.")
        self.criterion.check_alone()
        if (self.whole_criterion.needs_gaps or self.nudged) and self.variance == "printed":
            raise InputError(
                "The printed variance is not defined for a nudge or a half-life, or with a horizon."
            )
        if self.estimator != "weighted" or self.method == "planning":
            self._check_beyond_the_paper()
        for name in ("subgroups", "tree_columns"):
            if not all(isinstance(each, str) for each in getattr(self, name) or ()):
                raise InputError(f"{name} must be a list of texts, not {getattr(self, name)!r}.")
        if self.harm_limit is not None:
            self._check_harm_limit(self.harm_limit)

    def _check_harm_limit(self, limit: Any) -> None:
        if not (isinstance(limit, numbers.Real) and math.isfinite(limit)):
            raise InputError(f"The harm limit must be a finite number, not {limit!r}.")
        if self.harm is None:
            raise InputError("A harm limit needs the harm. Add --harm EXPR (harm=...).")
        if self.regimes is not None or self.variance == "printed":
            raise InputError(
                "A harm limit mixes learned policies, so it cannot go with a list of regimes or "
                "the printed variance."
            )

    def _check_beyond_the_paper(self) -> None:
        refused = {
            "variance='printed'": self.variance == "printed",
            "A value_model": self.value_model is not None,
            "A reference of other visits": isinstance(self.reference, Visits),
        }
        for what in filter(refused.get, refused):
            raise InputError(f"{what} needs method='vlearning' and estimator='weighted'.")
        if self.method == "planning" and (self.regimes or self.policy_class is not None):
            raise InputError("Planning finds its own regime: leave out regimes and policy_class.")

    @property
    def whole_criterion(self) -> Criterion:
        """With the events' values in it, wherever they were given."""
        if self.terminal_utility is None:
            return self.criterion
        return replace(self.criterion, terminal_utility=self.terminal_utility)

    @property
    def model_based(self) -> bool:
        """Whether a regime's value comes from the fitted model, and not from weights."""
        return self.estimator == "model"

    @property
    def uses_model(self) -> bool:
        return self.method == "planning" or self.model_based

    @property
    def policy_kind(self) -> Deterministic:
        if self.odds is not None:
            return Nudged(odds=self.odds)
        return Stochastic(self.floor) if self.stochastic else Deterministic()

    def check_modelled(self, visits: Visits, states: int) -> None:
        """Refuse what the latent model cannot simulate."""
        if states < 2:
            raise InputError(
                "Planning and model-based values need a latent model with at least 2 states. "
                "With one, use --method vlearning."
            )
        if isinstance(self.reference, Visits):
            raise InputError("A model-based value cannot start from a reference of other visits.")
        modelled = {visits.schema.treatment, *(each.name for each in visits.schema.variables)}
        outcomes = {"utility": self.utility, "harm": self.harm if self.uses_model else None}
        for name, source in outcomes.items():
            if isinstance(source, str) and (
                others := formulas.columns_read(source, visits, past=False) - modelled
            ):
                raise InputError(
                    f"The {name} reads {listing(sorted(others))}, which the latent model cannot "
                    "simulate. Write it in the next visit's measures, or use --method vlearning."
                )

    @property
    def stochastic(self) -> bool:
        return self.policy != "deterministic"

    @property
    def nudged(self) -> bool:
        return self.policy == "nudge"

    def decision_columns(self, visits: Visits) -> set[str]:
        """The columns that are known when a treatment is chosen."""
        read = (formulas.columns_read(source, visits) for source in self.feasible.values())
        return {variable.name for variable in visits.schema.variables}.union(*read)

    def columns(self, visits: Visits) -> set[str]:
        """Every column that the analysis reads."""
        names = self.decision_columns(visits) | utility_columns(self.utility, visits)
        if self.propensity is not None:
            names.add(column_name(visits, self.propensity, " to use as the propensity"))
        if self.negative_control is not None:
            names.add(column_name(visits, self.negative_control, " to use as a negative control"))
        if isinstance(self.reference, str) and self.reference not in ("first", "all"):
            names |= formulas.columns_read(self.reference, visits)
        rules = (each for each in (self.rules or {}).values() if formulas.is_rule(each, visits))
        sources = filter(None, [self.harm, *(self.subgroups or ()), *rules])
        return names.union(*(formulas.columns_read(each, visits) for each in sources))

    def _check_control(self, visits: Visits, name: str) -> None:
        schema, values = visits.schema, table.numbers(visits, name)
        scored = utility_columns(self.utility, visits) if isinstance(self.utility, str) else ()
        if name in (schema.treatment, *scored):
            raise InputError(
                f"A negative control is an outcome that no treatment can affect, so it cannot be "
                f"{name!r}: that is the treatment, or part of the utility."
            )
        if pd.Series(values).nunique() < 2:
            raise InputError(f"The negative control {name!r} is constant or blank throughout.")

    def check_against(self, visits: Visits, states: int) -> None:
        """Everything that can be refused before a model is fitted."""
        self.whole_criterion.check((schema := visits.schema).events)
        if schema.events and self.variance == "printed":
            raise InputError("The printed variance is not defined with a terminal event.")
        if self.variance == "printed":
            require_simple_sample(schema, "The printed variance", "Use the sandwich.")
        if not schema.treated:
            raise InputError("A regime chooses among treatments, and these visits have none.")
        self.columns(visits)
        self.criterion.priced(schema.treatments)
        if len(schema.treatments) < 2:
            raise InputError(
                f"Every visit has treatment {schema.treatments[0]!r}: there is no choice."
            )
        if self.uses_model:
            self.check_modelled(visits, states)
        all_feasible = self.method == "planning" or not self.feasible
        if all_feasible and self.policy_kind.floor * len(schema.treatments) >= 1:
            raise InputError(
                f"{len(schema.treatments)} treatments cannot each have {self.floor:g}: the floor "
                f"must be below {1 / len(schema.treatments):.3g}."
            )
        for label in self.feasible:
            schema.treatment_index(label)
        for source in (self.utility, self.harm, *self.feasible.values()):
            if isinstance(source, str):
                formulas.bind(source, visits, states)
                if typos := formulas.unmatched_labels(source, visits):
                    raise InputError(f"In {source!r}, no visit has the label {listing(typos)}.")
        if self.negative_control is not None:
            self._check_control(visits, column_name(visits, self.negative_control))
        in_state = [variable.name for variable in schema.variables]
        if self.propensity is not None and find_column(self.propensity, visits.table) in in_state:
            raise InputError(
                f"The propensity {self.propensity!r} reveals the treatment given, so it cannot be "
                "a measure or a covariate. Name the measures, or exclude it."
            )
        if schema.measures_inferred and isinstance(self.utility, str):
            read = {
                formulas.column_of(name, visits)
                for name in formulas.same_visit_columns(self.utility)
                if not formulas.looks_back(name, visits)
            }
            if suspects := sorted(read & {measure.name for measure in schema.measures}):
                raise InputError(
                    f"The utility reads {listing(suspects)} at the visit of the decision, and by "
                    "default that is also a measure. If it is recorded after the decision, regimes "
                    "must not see it. Name the measures to settle this."
                )
