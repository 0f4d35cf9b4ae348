"""The simulated cohorts of the validation studies, and what is learned from each.

A cohort's fit, regimes and their true values are saved once, and every benchmark reuses them.
"""

import argparse
import json
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import lsm
from lsm.core.regime.nudge import Nudge
from lsm.precision import to_host
from lsm.procedures.analysis.learning import choose, learn
from lsm.storage import archive
from lsm.storage import study_folder as store
from lsm.storage.files import write_files
from lsm.studies import design, replicate
from lsm.studies.rollout import LearnedRegime

Row = dict[str, Any]
FREE: Row = {"Deterministic": {}}
BOTH = FREE | {"Stochastic": {"policy": "stochastic"}}
NUDGE = {"Nudge": {"policy": "nudge"}}
PLANNING = {"Planning": {"method": "planning"}}
PLAN_ALONE = {"Planning": {"method": "planning", "intervals": False}}
QUICK = {"restarts": 2}  # In the clinics every start reaches one maximum.
_TRUTH = 50_000


class Case(NamedTuple):
    scenario: str
    patients: int
    methods: Row = FREE
    fit: Row | None = None
    rollout: int = 500  # The patients behind each learned regime's true value.
    criterion: Any = None  # By default, the scenario's own.
    fits_of: str | None = None  # The case that has fitted the same cohorts.
    robust: bool = False  # Whether to add the doubly robust value.
    rival: bool = True  # Whether a plan is checked with one more state, which can only widen.


_DISCOUNT = lsm.Discounted(0.9)
CASES = {
    "markov": Case("markov", 100, BOTH),
    "dirichlet": Case("dirichlet", 100, BOTH),
    "noisy-100": Case("noisy", 100, BOTH),
    "noisy-200": Case("noisy", 200, BOTH, rollout=1000),
    "noisy-6000": Case("noisy", 6000, rollout=5000),
    "null": Case("null", 200),
    "sticky": Case("sticky", 200, rollout=300),
    "sticky-planning": Case("sticky", 200, PLANNING, criterion=_DISCOUNT, robust=True),
    "sticky-3-states": Case("sticky", 200, PLANNING, {"states": 3}, 500, _DISCOUNT, robust=True),
    "mortal": Case("mortal", 600, FREE, QUICK),
    "mortal-planning": Case("mortal", 600, PLANNING, QUICK, fits_of="mortal"),
    "mortal-null": Case("mortal-null", 600, FREE, QUICK),
    "habit": Case("habit", 500, NUDGE, QUICK),
    "habit-fixed": Case("habit-fixed", 500, NUDGE, QUICK),
    "habit-null": Case("habit-null", 500, NUDGE, QUICK),
    "types": Case("types", 600, FREE, QUICK),
    "types-planning": Case("types", 600, PLAN_ALONE, QUICK, fits_of="types"),
    "types-6000": Case("types", 6000, FREE, QUICK, rollout=5000),
    "prompted": Case("prompted", 1000, FREE, QUICK, rollout=200),
    "masking": Case("masking", 600, FREE, QUICK),
    "masking-unshifted": Case("masking", 600, FREE, QUICK | {"treatment_shift": False}),
    "indication": Case("indication", 1000, PLANNING, QUICK, rival=False),
    "indication-null": Case("indication-null", 1000, PLANNING, QUICK, rival=False),
    "indication-2000": Case("indication", 2000, PLAN_ALONE, QUICK),
}


class Printed(lsm.core.AbstractPolicy):
    """A nudge's probabilities, with the fitted propensities in place of the real ones."""

    nudge: Nudge

    def scores(self, state: lsm.core.State) -> Any:
        return self.nudge.scores(state)


class Cohorts:
    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.name, self.case, self.folder = name, (case := CASES[name]), options.folder
        self.indices = range(options.first, options.cohorts)
        settings = design.name_settings(case.scenario, None, case.fit)
        criteria = design.own_criteria(settings)
        criteria = design.name_criteria(case.criterion) if case.criterion else criteria
        named = design.name_methods(case.methods), criteria
        sizes = options.seed, case.rollout, _TRUTH
        self.plan = design.Design(settings, (case.patients,), *named, *sizes)

    def truths(self) -> dict[tuple[str, str], float]:
        """Of the scenario's own regimes, by criterion and name."""
        if not (path := self.folder / f"{self.case.scenario}.truth").exists():
            plan = replace(self.plan, criteria=design.own_criteria(self.plan.settings))
            store.write_json(path, replicate.run_truth(plan, self.case.scenario))
        return {(row["criterion"], row["method"]): row["long_run"] for row in store.read_json(path)}

    def rows(
        self, kind: str, work: Callable[[replicate.Analyst, list[Row]], list[Row]]
    ) -> Iterator[Row]:
        """What `work` makes of each cohort and its regimes. It is saved as `kind`."""
        for index in self.indices:
            if not (path := self._path(self.name, index, f"{kind}.json")).exists():
                store.write_json(path, work(*self._learned(index)))
            yield from store.read_json(path)

    def _path(self, name: str | None, index: int, suffix: str = "zip") -> Path:
        return Path(self.folder, f"{name}.{self.plan.seed}.{index}.{suffix}")

    def _learned(self, index: int) -> tuple[replicate.Analyst, list[Row]]:
        path, rows, fit = self._path(self.name, index), None, None
        if path.exists():
            fit, rows = _read(path)
        elif (shared := self._path(self.case.fits_of, index)).exists():
            fit = _read(shared)[0]
        analyst = replicate.Analyst(self.plan, self.case.scenario, self.case.patients, index, fit)
        if rows is None:
            cells = product(self.plan.methods, self.plan.criteria)
            rows = [row for cell in cells for row in self._regimes(analyst, *cell)]
            if self.case.scenario.endswith("null"):  # Every regime is then worth the same.
                rows = [
                    row | {"regime": None, "lead": {"long_run": 0.0, "se": 0.0}} for row in rows
                ]
            else:
                replicate.roll_out(self.plan, self.case.scenario, index, rows)
            write_files({path: archive.to_bytes((analyst.fit, rows))})
        return analyst, list(rows)

    def _regimes(self, analyst: replicate.Analyst, label: str, criterion: str) -> Iterator[Row]:
        problem = analyst.prepare(method := self.plan.methods[label], criterion)
        learner, folds = learn(problem)[1:3] if method.intervals else (choose(problem)[0], None)
        regimes = {label: (regime := learner.regime)}
        if isinstance(regime, Nudge) and self.name == "habit":
            regimes[f"{label}, as printed"] = Printed(regime)
        for title, each in regimes.items():
            followed = LearnedRegime.of(analyst.scenario.protocol, problem, each, [analyst.fit])
            row = {"method": title, "criterion": criterion, "folds": folds, "regime": followed}
            yield row | {"learned": to_host(regime) if label == "Planning" else None}


def _read(path: Path) -> Any:
    with zipfile.ZipFile(path) as saved:
        return archive._decode(json.loads(saved.read("manifest.json"))["content"], saved, {})


def read_options(description: str | None, cases: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=cases)
    parser.add_argument("--cohorts", type=int, default=400)
    parser.add_argument("--first", type=int, default=0, help="To share a case among processes.")
    parser.add_argument("--seed", type=int, default=2)
    return parser.parse_intermixed_args()
