"""The scenario `masking`: the gap that the regime closes, and coverage of the shift and the gain.

python -m benchmarks.masking FOLDER [--cohorts N] [--seed S] [masking] [masking-unshifted]

Each figure has its Monte Carlo error in brackets. Each cohort is saved in FOLDER as it finishes, so
the command resumes.
"""

import argparse
from collections.abc import Iterator
from functools import partial

import pandas as pd

from benchmarks.cases import Cohorts, Row, read_options
from benchmarks.coverage import value_regimes
from benchmarks.markdown import markdown
from lsm.precision import in_float64
from lsm.procedures.prognosis.relief import relief
from lsm.studies.masking import RELIEF
from lsm.studies.replicate import Analyst

SHIFTS = {"b": RELIEF[1], "b less a": RELIEF[1] - RELIEF[0]}


def shifts(analyst: Analyst, rows: list[Row]) -> list[Row]:
    found = relief(analyst.fit).query("part == 'shift' and measure == 'quality'")
    found = found[found.treatment == "b"][["estimate", "se", "lower", "upper"]]
    return [dict(zip(SHIFTS, found.to_dict("records"), strict=True))]


def _mean(values: pd.Series, form: str = ".1f") -> str:
    return f"{values.mean():{form}} ({values.sem():{form}})"


@in_float64
def summarise(name: str, options: argparse.Namespace) -> Iterator[list[str]]:
    cohorts = Cohorts(name, options)
    care, best = cohorts.truths().values()
    table = pd.json_normalize(list(cohorts.rows("values", partial(value_regimes, cohorts.case))))
    gain, title = best + table["lead.long_run"] - care, f"`{name}` ({len(table)})"
    yield [title, "Gap closed, %", _mean(100 * gain / (best - care)), "", "", ""]
    truths = {"gain": gain}
    if cohorts.plan.settings["masking"].structure.treatment_shift:
        table = table.join(pd.json_normalize(list(cohorts.rows("shifts", shifts))))
        truths |= SHIFTS
    for key, truth in truths.items():
        error = table[f"{key}.estimate"] - truth
        covers = (table[f"{key}.lower"] <= truth) & (truth <= table[f"{key}.upper"])
        what = "Gain covered, %" if key == "gain" else f"Shift of {key} covered, %"
        spreads = f"{error.std():.3g}", f"{table[f'{key}.se'].mean():.3g}"
        yield [title, what, _mean(100.0 * covers), _mean(error, ".2g"), *spreads]


if __name__ == "__main__":
    given = read_options(__doc__, ["masking"])
    header = "Case (cohorts)", "Figure", "Mean", "Bias", "Spread of errors", "Mean standard error"
    print(markdown(header, [row for name in given.cases for row in summarise(name, given)]))
