"""Switch off each tuned rule in turn, and see what changes on the same simulated cohorts.

python -m benchmarks.rules FOLDER [CASE...]

Each step is saved in FOLDER as it finishes, so the command resumes.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import equinox as eqx
import jax
import numpy as np
import pandas as pd

import lsm
from benchmarks.markdown import markdown
from lsm.core import tuning
from lsm.precision import in_float64
from lsm.procedures.analysis import estimators
from lsm.procedures.analysis.learning import choose, learn
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.regimes import search
from lsm.storage import study_folder
from lsm.studies import design, replicate
from lsm.studies.rollout import LearnedRegime

SEED = 2026
# Each rule, and the constants that switch it off. Those in `COMPILED` are part of compiled code.
SEARCH: dict[str, dict[str, float]] = {
    "Random starts": {"RANDOM_STARTS": 0},
    "Screening of those starts": {"RANDOM_REGIMES": tuning.RANDOM_STARTS},
    "Ending starts near a known peak": {"SAME_REGIME": 0.0},
    "Penalty (cut to a hundredth)": {"PENALTY": tuning.PENALTY / 100},
    "Larger penalty for many treatments": {"CROWDING": np.inf},
    "Sharper climb": {"SHARPER": 1.0},
    "Keeping it if it clearly gains": {"CLEAR_GAIN": np.inf},
    "Dropping it if it changes many choices": {"FEW_CHOICES": 1},
    "Ranking them by a lower bound": {"CAUTION": 0},
    "Search without a fickle previous treatment": {"FREQUENT_CHANGE": 1},
    "Slopes for each lasting treatment": {"TRANSITIONS_PER_SLOPE": np.inf},
    "Measures at a quarter scale": {"FEATURE_SCALE": 1.0},
    "Barrier on the effective size": {"SIZE_POWER": -1.0},
    "Barrier on the mean ratio": {"LEAST_MEAN_RATIO": 0},
    "Barrier on rare choices": {"RARE": 1e-300},
}
COMPILED = {"SAME_REGIME", "FEATURE_SCALE", "SIZE_POWER", "LEAST_MEAN_RATIO"}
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
# The patients, the cohorts for the search's rules and for the values', and the criterion.
CASES: dict[str, Any] = {
    "noisy": (100, 16, 8, lsm.Average()),
    "mortal": (200, 16, 8, lsm.HalfLife(180)),
    "habit": (200, 16, 8, lsm.HalfLife(180)),
    "types": (200, 16, 8, lsm.HalfLife(180)),
    # What those lack: beliefs that are near certain, poor overlap, and many treatments.
    "markov": (100, 8, 0, lsm.Average()),
    "sticky": (200, 8, 0, lsm.Discounted(0.9)),
    "stepbd": (300, 4, 0, lsm.Discounted(0.9)),
}
# A flexible basis with no latent states, where the penalty blurs most.
OPTIONS = {"markov": {"latent": False, "basis": "quadratic"}}


def digest(*trees: Any) -> bytes:
    constants = [getattr(tuning, name) for name in sorted(COMPILED)]
    leaves = [np.asarray(x).tobytes() for x in jax.tree.leaves(trees) if eqx.is_array_like(x)]
    return hashlib.sha256(b"".join([*leaves, repr(constants).encode()])).digest()


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Most rules only choose among the same climbs."""
    known: dict[bytes, Any] = {}

    def wrapped(*given: Any, **options: Any) -> Any:
        if (key := digest(given, options)) not in known:
            known[key] = function(*given, **options)
        return known[key]

    return wrapped


@contextmanager
def without(constants: dict[str, float]) -> Iterator[None]:
    stale = jax.clear_caches if COMPILED & constants.keys() else lambda: None
    stale()
    with mock.patch.dict(vars(tuning), constants):
        yield
    stale()


class Case:
    def __init__(self, scenario: str) -> None:
        patients, cohorts, _, criterion = CASES[scenario]
        named = (
            design.name_methods({"own": OPTIONS.get(scenario, {})}),
            design.name_criteria(criterion),
        )
        settings = design.name_settings(scenario, None, None)
        self.plan = design.Design(settings, (patients,), *named, SEED, 300, 10_000)
        self.name, self.patients, self.cohorts = scenario, patients, cohorts
        self.analyst = cache(partial(replicate.Analyst, self.plan, scenario, patients))
        self.truths: dict[bytes, float] = {}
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
                regime = choose(problem)[0].regime
                if (key := digest(index, regime)) not in self.truths:
                    self.truths[key] = self.truth(index, problem, regime)
                value = self.truths[key]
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
def complete(name: str, folder: Path) -> list[pd.DataFrame]:
    """The search's table, and any of the values'."""
    # Those that clear the compiled code come last.
    rules = sorted(["", *SEARCH], key=lambda rule: bool(COMPILED & SEARCH.get(rule, {}).keys()))
    parts: list[list[Any]] = [list(range(CASES[name][2])), rules]
    paths = {step: folder / f"{name}.{step}.json" for part in parts for step in part}
    if pending := [step for step, path in paths.items() if not path.exists()]:
        case, climb = Case(name), remembered(search._climb)
        with mock.patch.object(search, "_climb", climb):
            for step in pending:
                rows = case.search_rows(step) if step in rules else case.value_rows(step)
                study_folder.write_json(paths[step], list(rows))
    saved = [[r for step in part for r in study_folder.read_json(paths[step])] for part in parts]
    return [pd.DataFrame(rows).set_index(["rule", "cohort"]) for rows in saved[::-1] if rows]


def search_cell(table: pd.DataFrame, rule: str) -> str:
    """The change in the gap closed, in points, and its error."""
    change = table.closed[rule] - (table.closed[""] if rule else 0)
    return f"{change.mean():+.1f} ({change.sem():.1f})" if change.abs().max() > 0.05 else "same"


def value_cell(table: pd.DataFrame, rule: str) -> str:
    """The mean change of the estimate in half-widths, and the ratio of the widths."""
    own, usual = table.loc[rule], table.loc[""]
    shift, width = (own.error - usual.error) / (usual.width / 2), own.width / usual.width
    same = max(shift.abs().max(), (width - 1).abs().max()) < 0.005
    return "same" if same else f"{shift.mean():+.2f}, {width.mean():.2f}"


if __name__ == "__main__":
    tables = {name: complete(name, Path(sys.argv[1])) for name in sys.argv[2:] or CASES}
    for part, cell in enumerate((search_cell, value_cell)):
        if shown := {name: both[part] for name, both in tables.items() if part < len(both)}:
            rules = next(iter(shown.values())).index.unique("rule")
            rows = [[rule or "None", *(cell(t, rule) for t in shown.values())] for rule in rules]
            print(markdown(["Switched off", *shown], rows))
