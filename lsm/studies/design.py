"""What a study compares, checked before any replicate runs."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from lsm import limits
from lsm.api.analyzing import make_settings
from lsm.api.fit import Fit
from lsm.api.fitting import plan_fit
from lsm.core.arrays import by_class, take
from lsm.core.bellman.criteria import Criterion
from lsm.core.regime.utility import UtilityFunction
from lsm.core.simulate.scenario import AbstractScenario
from lsm.core.simulate.simulator import Course, Given
from lsm.data.reading import conform
from lsm.data.visits import Visits
from lsm.errors import InputError, check_choice, check_whole, listing
from lsm.procedures.analysis.settings import Settings
from lsm.procedures.latent.structure import SWITCHES, Structure
from lsm.studies import rollout
from lsm.studies.cohorts import Source, as_scenario
from lsm.studies.running import PILOT_PATIENTS, Stream, check_patients, patient_keys, run, to_table

# The paper's eight estimators. It gives intervals for the linear ones with latent states.
METHODS: dict[str, dict[str, Any]] = {
    f"{model}-{basis}-{policy}": {
        "latent": model == "latent",
        "basis": basis,
        "policy": policy,
        "intervals": (model, basis) == ("latent", "linear"),
    }
    for policy, model, basis in product(
        ("stochastic", "deterministic"), ("plain", "latent"), ("linear", "quadratic")
    )
}
# Those beyond the paper, which a study runs only by name.
OTHER_METHODS: dict[str, dict[str, Any]] = {
    "planning": {"method": "planning"},
    "planning-doubly-robust": {"method": "planning", "estimator": "doubly-robust"},
    "vlearning-doubly-robust": {"estimator": "doubly-robust"},
    "nudge": {"policy": "nudge"},
    "planning-nudge": {"method": "planning", "policy": "nudge"},
}
OWN_REGIMES = ("care", "best")
NOT_OPTIONS = (
    *("utility", "criterion", "half_life", "horizon", "cost", "terminal_utility"),  # The study's.
    *("regimes", "feasible", "propensity", "reference"),  # Rollouts lack their columns or rules.
    "harm_limit",  # A replicate learns one regime, and no frontier.
)


class Method(NamedTuple):
    latent: bool
    intervals: bool | str  # "gain" saves the time that the optimal value's takes.
    options: dict[str, Any]  # For `lsm.analyze`.
    checks: bool = False  # Whether to test the assumptions too.

    @classmethod
    def of(cls, name: str, chosen: Mapping[str, Any]) -> Self:
        if not isinstance(name, str) or name in OWN_REGIMES or not isinstance(chosen, Mapping):
            raise InputError("A method is a dict of options, under a name other than care or best.")
        options = dict(chosen)
        latent, intervals = options.pop("latent", True), options.pop("intervals", True)
        check_choice("latent", latent, (True, False))
        check_choice("intervals", intervals, (True, False, "gain"))
        check_choice("checks", checks := options.pop("checks", False), (True, False))
        if checks and not intervals:
            raise InputError(f"The method {name!r} needs its intervals to run the checks.")
        if refused := [option for option in NOT_OPTIONS if option in options]:
            raise InputError(f"The method {name!r} cannot set {listing(refused)} in a study.")
        intervals = intervals if intervals == "gain" else bool(intervals)
        return cls(bool(latent), intervals, options, bool(checks))

    def described(self) -> dict[str, Any]:
        """Without checks it is as older studies saved it, so that they resume."""
        return {k: x for k, x in self._asdict().items() if k != "checks" or x}

    def settings(
        self, utility: UtilityFunction, criterion: Criterion, structure: Structure
    ) -> Settings:
        fitted = structure if self.latent else None
        return make_settings(fitted, utility=utility, criterion=criterion, **self.options)


class Setting(NamedTuple):
    """A scenario, and the latent model that is fitted to its cohorts."""

    scenario: AbstractScenario
    structure: Structure
    search: dict[str, Any]
    regimes: tuple[str, ...]  # Those of `OWN_REGIMES` that the scenario has.
    probe: list[float]  # Changes when the scenario's code or parameters do.

    @classmethod
    def of(cls, source: Source, utility: Any, options: Mapping[str, Any] | None) -> Self:
        scenario = as_scenario(source, utility)
        if len(scenario.protocol.schema.treatments) < 2:
            raise InputError("A study of regimes needs two or more treatments.")
        protocol, keys = scenario.protocol, patient_keys(0, PILOT_PATIENTS, Stream.PILOT)
        cohorts = [run(scenario, Given(name), keys) for name in own_regimes(scenario)]
        own = (
            _options_of(source)
            if isinstance(source, Fit)
            else {"states": protocol.states, "classes": protocol.classes, **scenario.fit_options()}
        )
        if (options or {}).get("states", protocol.states) != protocol.states:
            own.pop("transitions", None)
        pilot = conform(to_table(protocol, cohorts[0]), protocol.schema)
        plan = plan_fit(pilot, **{**own, **(options or {})})
        parts = (
            part
            for cohort in cohorts
            for part in (*cohort.moments, cohort.treatment, cohort.utility, cohort.present)
        )
        # Uneven weights, so that no rearrangement leaves the sum as it was.
        probe = [float(np.ravel(part) @ np.sqrt(np.arange(1, part.size + 1))) for part in parts]
        return cls(scenario, *plan, OWN_REGIMES[: len(cohorts)], probe)

    def cohorts(self, keys: Sequence[Any]) -> list[Course]:
        """Under current care, one for each array of keys, and all of one size."""
        whole = run(self.scenario, Given("care"), jnp.concatenate(list(keys)))
        return [take(whole, rows) for rows in np.arange(len(whole.gap)).reshape(len(keys), -1)]

    def observed(self, cohort: Course) -> tuple[Visits, np.ndarray]:
        """Its visits, and the true belief at each."""
        protocol = self.scenario.protocol
        visits = conform(to_table(protocol, cohort), protocol.schema)
        hidden = np.asarray(cohort.moments.belief)[np.asarray(cohort.present)]
        return visits, by_class(hidden, protocol.classes).sum(axis=1)

    def cohort(self, keys: Any) -> tuple[Visits, np.ndarray]:
        return self.observed(run(self.scenario, Given("care"), keys))


def own_regimes(scenario: AbstractScenario) -> tuple[str, ...]:
    def best(traced: AbstractScenario, key: Any) -> Any:
        return traced.best(traced.protocol.state(traced.enrol(key)[1], jnp.array(-1)))

    found = eqx.filter_eval_shape(best, scenario, jax.random.key(0))
    return OWN_REGIMES[: 1 if found is None else 2]


def _options_of(fit: Fit) -> dict[str, Any]:
    structure = fit.structure
    same = "states", "classes", "lags", "covariance", "centre", *SWITCHES
    options = {name: getattr(structure, name) for name in same} | fit.settings
    options |= structure.covariate_options(fit.visits.schema)
    options["rate_changes"] = list(structure.rate_changes)  # A study's times are never dates.
    if structure.effects:
        labels = fit.visits.schema.treatments
        options["treatment_design"] = pd.DataFrame(structure.design, labels, structure.effects)
    return options | {"transitions": structure.moves, "emissions": structure.custom}


@dataclass(frozen=True, eq=False)
class Design:
    """Everything that a replicate's result depends on, beside its number."""

    settings: dict[str, Setting]
    patients: tuple[int, ...]
    methods: dict[str, Method]
    criteria: dict[str, Criterion]
    seed: int
    rollout_patients: int
    truth_patients: int

    def __post_init__(self) -> None:
        check_whole("seed", self.seed, 0, limits.SEED)
        check_whole("rollout_patients", self.rollout_patients, 2, limits.ROWS)
        check_whole("truth_patients", self.truth_patients, 2, limits.ROWS)
        criteria = list(self.criteria.values())
        for setting in self.settings.values():
            protocol = setting.scenario.protocol
            for patients in self.patients:
                check_patients(patients, protocol)
            rollout.length(setting.scenario, criteria)  # Refuses what cannot be rolled out.
            for method, criterion in product(self.methods.values(), criteria):
                method.settings(setting.scenario.utility, criterion, setting.structure)


def as_tuple(what: str, given: Any) -> tuple[Any, ...]:
    """One or more, none repeated."""
    several = isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
    items = tuple(given) if several else (given,)
    if not items or any(item in items[:index] for index, item in enumerate(items)):
        raise InputError(f"Give one or more {what}, none of them twice.")
    return items


def name_settings(
    scenarios: Any, utility: str | UtilityFunction | None, options: Mapping[str, Any] | None
) -> dict[str, Setting]:
    if not isinstance(options, Mapping | None):
        raise InputError("fit must be a dict of options for lsm.fit.")
    if isinstance(scenarios, Mapping):
        named = list(scenarios.items())
    else:
        several = scenarios if isinstance(scenarios, list | tuple) else [scenarios]
        named = [(e if isinstance(e, str) else type(e).__name__.lower(), e) for e in several]
    as_tuple("scenarios", [str(name).casefold() for name, _ in named])
    if any(isinstance(source, Fit) for _, source in named) != (utility is not None):
        raise InputError("A fitted model needs a utility, and no other scenario takes one.")
    if not (utility is None or isinstance(utility, str) or callable(utility)):
        raise InputError("The utility must be an expression or a function.")
    settings = {}
    for name, source in named:
        settings[name] = Setting.of(source, utility, options)
        if not (isinstance(name, str) and re.fullmatch(r"\w[\w-]{0,59}", name)):
            raise InputError(f"Name each scenario with letters, digits, _ and -, not {name!r}.")
    return settings


def name_methods(methods: Any) -> dict[str, Method]:
    if not isinstance(methods, Mapping):
        names = tuple(METHODS) if methods is None else as_tuple("methods", methods)
        for name in names:
            check_choice("A method", name, (*METHODS, *OTHER_METHODS))
        methods = {name: (METHODS | OTHER_METHODS)[name] for name in names}
    as_tuple("methods", list(methods))
    return {name: Method.of(name, options) for name, options in methods.items()}


def name_criteria(criteria: Any) -> dict[str, Criterion]:
    chosen = as_tuple("criteria", criteria)
    if not all(isinstance(each, Criterion) for each in chosen):
        raise InputError("Each criterion must be an lsm.Criterion, such as lsm.Discounted(0.9).")
    names = as_tuple("names of criteria", list(map(_name_of, chosen)))
    return dict(zip(names, chosen, strict=True))


def _name_of(criterion: Criterion) -> str:
    values, label = criterion.terminal_utility, criterion.label
    if criterion.cost:
        label += ", cost " + " ".join(sorted(f"{a}={float(x)}" for a, x in criterion.cost.items()))
    if isinstance(values, Mapping):
        named = (("others" if event is None else event, x) for event, x in values.items())
        return f"{label}, ending " + " ".join(sorted(f"{e}={float(x)}" for e, x in named))
    return label if values is None else f"{label}, ending {float(values)}"


def own_criteria(settings: Mapping[str, Setting]) -> dict[str, Criterion]:
    if len(own := {each.scenario.default_criteria() for each in settings.values()}) > 1:
        raise InputError(
            "These scenarios have different criteria of their own. Choose one for all: "
            "--discount G, --average, --half-life T or --horizon T."
        )
    return name_criteria(own.pop())
