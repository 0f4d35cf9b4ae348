"""The coverage of `value` and `gain`, and the regimes' true values, over many simulated cohorts.

python -m benchmarks.coverage FOLDER [--cohorts N] [--seed S] [CASE...]

It is `lsm study` without the interval for the best value. Each cohort is saved in FOLDER as it
finishes, so the command resumes.
"""

import argparse
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial

import pandas as pd

from benchmarks.cases import CASES, Case, Cohorts, Row, read_options
from benchmarks.markdown import markdown
from lsm.precision import in_float64
from lsm.procedures.analysis.estimators import estimator_of
from lsm.procedures.analysis.problem import Problem
from lsm.procedures.analysis.rival import check_more_states
from lsm.studies.replicate import Analyst


def value_regimes(case: Case, analyst: Analyst, rows: list[Row]) -> list[Row]:
    found = []
    for row in rows:
        known = {name: row[name] for name in ("method", "criterion", "lead")}
        if row["folds"] is None:
            found.append(known)
            continue
        method = analyst.design.methods[row["method"].split(",")[0]]
        problem = analyst.prepare(method, row["criterion"])
        found.append(known | _intervals(problem, row, case.rival))
        if case.robust:
            robust = problem.under(replace(problem.settings, estimator="doubly-robust"))
            found.append(known | _intervals(robust, row) | {"method": f"{row['method']}, robust"})
    return found


def _intervals(problem: Problem, row: Row, rival: bool = False) -> Row:
    care = (estimator := estimator_of(problem)).care()
    value, overlap = estimator.cross_fitted(row["folds"], care)
    warned = overlap.poor
    if rival and problem.settings.model_based:
        warnings, doubt = check_more_states(problem, row["learned"], row["folds"], value)
        value, warned = replace(value, bias_bound=doubt), bool(warnings)
    found = {"value": value, "care": care, "gain": value - care}
    return {name: asdict(each.interval(0.95)) for name, each in found.items()} | {"poor": warned}


@in_float64
def summarise(name: str, options: argparse.Namespace) -> list[list[str]]:
    cohorts = Cohorts(name, options)
    truths, case = cohorts.truths(), cohorts.case
    table = pd.json_normalize(list(cohorts.rows("values", partial(value_regimes, case))))
    return [
        [
            f"`{cohorts.name}`, {case.patients}",
            f"{method}, {criterion} ({len(cell)})",
            *_figures(cell, truths[criterion, "care"], truths[criterion, "best"]),
        ]
        for (method, criterion), cell in table.groupby(["method", "criterion"], sort=False)
    ]


def _figures(cell: pd.DataFrame, care: float, best: float) -> Iterator[str]:
    value = best + cell["lead.long_run"]
    closed = 100 * (value - care) / max(best - care, 1e-9)
    yield f"{closed.mean():.1f} ({closed.sem():.1f})" if best - care > 0.1 else ""
    if "gain.estimate" not in cell:
        yield from [""] * 10
        return
    truths = {"value": value, "gain": value - care, "care": care}
    yield f"{(cell['gain.estimate'] - truths['gain']).mean():+.3g}"
    for name in truths:
        yield f"{(cell[f'{name}.upper'] - cell[f'{name}.lower']).median() / 2:.3g}"
    shares = [(cell[f"{k}.lower"] <= x) & (x <= cell[f"{k}.upper"]) for k, x in truths.items()]
    for share in (*shares, cell["gain.lower"] > 0, cell["poor"]):
        yield f"{100 * share.mean():.1f}"
    yield f"{(cell['lead.se'] / cell['gain.se']).median():.2f}"


if __name__ == "__main__":
    given = read_options(__doc__, [name for name in CASES if "6000" not in name])
    header = ["Case, patients", "Regime (cohorts)", "Gap closed, % (error)", "Gain's bias"]
    header += ["Half-width of `value`", "`gain`", "Care's", "`value` covers, %", "`gain`", "Care's"]
    header += ["Gain above 0, %", "Warned, %", "Truth's error, in the gain's"]
    print(markdown(header, [row for name in given.cases for row in summarise(name, given)]))
