"""Simulated clinics, for the studies of quantities that `lsm study` does not record."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from lsm.storage import study_folder as store
from lsm.studies import design, replicate

Row = dict[str, Any]
PATIENTS = {"mortal": 600, "habit": 500, "types": 600, "prompted": 1000, "masking": 600}
QUICK = {"restarts": 2}  # In the clinics, more starts reach no higher peak.
_ROLLOUT, _TRUTH = 500, 50_000


class Cohorts:
    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.name, self.patients, self.folder = name, PATIENTS[name], options.folder
        self.indices = range(options.first, options.cohorts)
        settings = design.name_settings(name, None, QUICK)
        named = design.name_methods({"V-learning": {}}), design.own_criteria(settings)
        sizes = options.seed, _ROLLOUT, _TRUTH
        self.plan = design.Design(settings, (self.patients,), *named, *sizes)

    def truths(self) -> list[float]:
        """The values of care and of the scenario's best regime."""
        if not (path := self.folder / f"{self.name}.truth").exists():
            store.write_json(path, replicate.run_truth(self.plan, self.name))
        return [row["long_run"] for row in store.read_json(path)]

    def rows(self, kind: str, work: Callable[[replicate.Analyst, int], list[Row]]) -> Iterator[Row]:
        """What `work` makes of each fitted cohort and its number. It is saved as `kind`."""
        for index in self.indices:
            path = Path(self.folder, f"{self.name}.{self.plan.seed}.{index}.{kind}.json")
            if not path.exists():
                analyst = replicate.Analyst(self.plan, self.name, self.patients, index)
                store.write_json(path, work(analyst, index))
            yield from store.read_json(path)


def read_options(description: str | None, cases: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=cases)
    parser.add_argument("--cohorts", type=int, default=400)
    parser.add_argument("--first", type=int, default=0, help="To share a case among processes.")
    parser.add_argument("--seed", type=int, default=2)
    return parser.parse_intermixed_args()
