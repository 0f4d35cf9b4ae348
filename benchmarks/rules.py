"""Switch off each tuned rule in turn, and see what changes on the same simulated cohorts.

python -m benchmarks.rules FOLDER [CASE...]

Each step is saved in FOLDER as it finishes, so the command resumes.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

import lsm
from benchmarks.markdown import markdown
from lsm.core import tuning
from lsm.core.panel.sizes import reserve
from lsm.precision import in_float64
from lsm.procedures.analysis import estimators
from lsm.procedures.analysis.learning import choose, learn
from lsm.procedures.inference.intervals import Linearised
from lsm.storage import study_folder
from lsm.studies import design, replicate
from lsm.studies.rollout import LearnedRegime

SEED = 7
# Each rule, and the constants that switch it off. Those in `COMPILED` are part of compiled code.
SEARCH: dict[str, dict[str, float]] = {
    "Random starts": {"RANDOM_STARTS": 0},
    "Screening of those starts": {"RANDOM_REGIMES": tuning.RANDOM_STARTS},
    "Penalty (cut to a hundredth)": {"PENALTY": tuning.PENALTY / 100},
    "Larger penalty for many treatments": {"CROWDING": np.inf},
    "Sharper climb": {"SHARPER": 1.0},
    "Keep it if it changes few choices": {"FEW_CHOICES": -1},
    "Keep it if it clearly gains": {"CLEAR_GAIN": np.inf},
    "Drop it otherwise": {"FEW_CHOICES": 1},
    "Drop it if the effective size halves": {"KEPT_SIZE": 0},
    "Rank starts with caution": {"CAUTION": 0},
    "Search without a fickle previous treatment": {"FREQUENT_CHANGE": 1},
    "Slopes for each lasting treatment": {"TRANSITIONS_PER_SLOPE": np.inf},
    "Measures at a quarter scale": {"FEATURE_SCALE": 1.0},
    "Barrier on the effective size": {"SIZE_POWER": -1.0},
    "Barrier on the mean ratio": {"LEAST_MEAN_RATIO": 0},
    "Barrier on rare choices": {"RARE": 1e-300},
}
COMPILED = {"FEATURE_SCALE", "SIZE_POWER", "LEAST_MEAN_RATIO"}
VALUES: dict[str, dict[str, float]] = {
    "Pace weights": {"PRIOR_GAPS": 1e12},
    "Their shrinkage": {"PRIOR_GAPS": 0},
    "Their cap on one gap": {"LARGEST_GAP": np.inf},
    "Closing weights": {"TAPER": 0},
    "Test before using the previous treatment": {"STICKY_P_VALUE": 1},
    "Variance of a chance gain": {"CHANCE_ERRORS": 1e-300},
}
INTERVALS: dict[str, tuple[Any, str, Any]] = {
    "Variance between folds": (estimators, "disagreement", lambda *_: 0.0),
    "Satterthwaite's t": (Linearised, "degrees_of_freedom", np.inf),
    "Edgeworth's shift": (Linearised, "skewness", 0.0),
}
# The scenario, patients, cohorts, criterion and options.
SEARCH_CASES: dict[str, Any] = {
    "noisy": ("noisy", 100, 20, lsm.Average(), {}),
    "plain": ("markov", 100, 10, lsm.Average(), {"latent": False, "basis": "quadratic"}),
    "sticky": ("sticky", 200, 10, lsm.Discounted(0.9), {}),
    "stepbd": ("stepbd", 300, 4, lsm.Discounted(0.9), {}),
}
VALUE_CASES: dict[str, Any] = {
    "markov": ("markov", 100, 80, lsm.Average(), {}),
    "null": ("null", 100, 80, lsm.Average(), {}),
    "dirichlet": ("dirichlet", 100, 20, lsm.Average(), {}),
}


@contextmanager
def without(constants: dict[str, float]) -> Iterator[None]:
    stale = jax.clear_caches if COMPILED & constants.keys() else lambda: None
    stale()
    with mock.patch.dict(vars(tuning), constants):
        yield
    stale()


class Case:
    def __init__(
        self, scenario: str, patients: int, cohorts: int, criterion: Any, options: Any
    ) -> None:
        named = design.name_methods({"own": options}), design.name_criteria(criterion)
        settings = design.name_settings(scenario, None, None)
        self.plan = design.Design(settings, (patients,), *named, SEED, 300, 10_000)
        self.name, self.patients, self.cohorts = scenario, patients, cohorts
        self.analyst = cache(partial(replicate.Analyst, self.plan, scenario, patients))
        (self.criterion,) = self.plan.criteria
        self.care, self.best = (r["long_run"] for r in replicate.run_truth(self.plan, scenario))

    def prepare(self, analyst: replicate.Analyst) -> Any:
        analyst.prepared.clear()
        return analyst.prepare(self.plan.methods["own"], self.criterion)

    def truth(self, index: int, problem: Any, regime: Any) -> float:
        protocol = self.plan.settings[self.name].scenario.protocol
        followed = LearnedRegime.of(protocol, problem, regime, [problem.fit])
        row: dict[str, Any] = {"criterion": self.criterion, "regime": followed}
        replicate.roll_out(self.plan, self.name, index, [row])
        return self.best + row["lead"]["long_run"]

    def search_rows(self, rule: str) -> Iterator[dict[str, Any]]:
        """The share of the gap that each cohort's regime closes without this rule."""
        with without(SEARCH.get(rule, {})):
            for index in range(self.cohorts):
                problem = self.prepare(self.analyst(index))
                value = self.truth(index, problem, choose(problem)[0].regime)
                closed = 100 * (value - self.care) / (self.best - self.care)
                yield {"rule": rule, "cohort": index, "closed": closed}

    def value_rows(self, index: int) -> Iterator[dict[str, Any]]:
        """One cohort's interval for its learned regime, without each rule."""
        learned = learn(self.prepare(self.analyst(index)))
        truth = self.truth(index, learned.problem, learned.learner.regime)
        patches: dict[str, Any] = {rule: without(c) for rule, c in {"": {}, **VALUES}.items()}
        patches |= {rule: mock.patch.object(*each) for rule, each in INTERVALS.items()}
        for rule, patch in {**patches, "Wilson's term": without({})}.items():
            with patch:
                problem = self.prepare(self.analyst(index)) if rule in VALUES else learned.problem
                value = learned.values(problem)[0].value
                value = replace(value, gross_error=0.0) if rule == "Wilson's term" else value
                found = value.interval(0.95)
            figures = {"error": found.estimate - truth, "width": found.upper - found.lower}
            covered = found.lower <= truth <= found.upper
            yield {"rule": rule, "cohort": index, "covered": covered, **figures}


@in_float64
def complete(name: str, folder: Path) -> pd.DataFrame:
    about, searches = (SEARCH_CASES | VALUE_CASES)[name], name in SEARCH_CASES
    steps: list[Any] = ["", *SEARCH] if searches else list(range(about[2]))
    paths = {step: folder / f"{name}.{step}.json" for step in steps}
    if pending := [step for step, path in paths.items() if not path.exists()]:
        case = Case(*about)
        with reserve(replicate.array_sizes(case.plan, case.name, case.patients)):
            for step in pending:
                rows = case.search_rows(step) if searches else case.value_rows(step)
                study_folder.write_json(paths[step], list(rows))
    saved = [row for path in paths.values() for row in study_folder.read_json(path)]
    return pd.DataFrame(saved).set_index(["rule", "cohort"])


def search_cell(table: pd.DataFrame, rule: str) -> str:
    change = table.closed[rule] - (table.closed[""] if rule else 0)
    return f"{change.mean():+.1f} ({change.sem():.1f})" if change.abs().max() > 0.05 else "same"


def value_cell(table: pd.DataFrame, rule: str) -> str:
    own, width = table.loc[rule], table.loc[""].width.mean()
    bias = own.error.mean() / (width / 2)
    return f"{100 * own.covered.mean():.0f}, {bias:+.2f}, {own.width.mean() / width:.2f}"


if __name__ == "__main__":
    tables = {
        name: complete(name, Path(sys.argv[1]))
        for name in sys.argv[2:] or SEARCH_CASES | VALUE_CASES
    }
    for cases, cell in ((SEARCH_CASES, search_cell), (VALUE_CASES, value_cell)):
        if shown := {name: table for name, table in tables.items() if name in cases}:
            rules = next(iter(shown.values())).index.unique("rule")
            rows = [[rule or "None", *(cell(t, rule) for t in shown.values())] for rule in rules]
            print(markdown(["Switched off", *shown], rows))
