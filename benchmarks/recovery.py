"""Whether fits find the number of hidden classes, the rates behind prompted visits, and relief.

python -m benchmarks.recovery FOLDER [--cohorts N] [--seed S] [types] [habit] [prompted] [masking]

Each cohort is saved in FOLDER as it finishes, so the command resumes.
"""

from dataclasses import replace

import pandas as pd

import lsm
from benchmarks.cases import Cohorts, Row, read_options
from benchmarks.markdown import markdown
from lsm.data.visits import only_visits
from lsm.precision import in_float64
from lsm.procedures.latent.fitting import fit_structure
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis.relief import relief
from lsm.studies.clinic import CLINICS
from lsm.studies.masking import RELIEF
from lsm.studies.replicate import Analyst


def _classes(analyst: Analyst, _: int) -> list[Row]:
    """Among 1 and up to one more than the truth."""
    fit, bic = analyst.fit, {analyst.fit.classes: analyst.fit.bic}
    for classes in {1, fit.classes + 1} - {fit.classes}:
        structure, fewer = replace(fit.structure, classes=classes), fit if classes > 1 else None
        bic[classes] = fit_structure(fit.visits, structure, fit.settings, False, fewer=fewer).bic
    best, second = sorted(bic, key=bic.__getitem__)[:2]
    return [{"chosen": best, "margin": bic[second] - bic[best]}]


def classes_table(cohorts: Cohorts) -> str:
    table = pd.DataFrame(cohorts.rows("classes", _classes))
    rows = [
        [
            f"`{cohorts.name}`",
            str(chosen),
            f"{len(cell)} of {len(table)}",
            f"{cell.margin.min():.0f}",
        ]
        for chosen, cell in table.groupby("chosen")
    ]
    return markdown(["Scenario", "BIC's classes", "Cohorts", "Least margin"], rows)


def _rate_rows(fit: FittedModel, marked: bool) -> list[Row]:
    truth, rows = CLINICS["prompted"], []
    for row in fit.summary().query("parameter in ('rate', 'visit_rate')").itertuples():
        if row.parameter == "visit_rate":  # A fit numbers its states from the worst.
            name, true = f"Visits in {row.state}", truth.prompts[-row.state]
        else:
            by_treatment = truth.recover if row.to > row.state else truth.worsen
            name = f"{row.state}>{row.to} under `{row.of}`"
            true = by_treatment["ab".index(row.of)]
        found = {"error": row.estimate / true - 1, "covers": bool(row.lower <= true <= row.upper)}
        rows.append({"rate": name, "true": true, "marked": marked, **found})
    return rows


def _rates(analyst: Analyst, _: int) -> list[Row]:
    fit, measures = analyst.fit, ["quality", "test:bernoulli"]
    table = only_visits(fit.visits).table.drop(columns="unscheduled")
    unmarked = fit_structure(
        lsm.read_visits(table, measures=measures), fit.structure, fit.settings, False
    )
    return _rate_rows(fit, True) + _rate_rows(unmarked, False)


def rates_table(cohorts: Cohorts) -> str:
    table, rows = pd.DataFrame(cohorts.rows("rates", _rates)), []
    for (name, true), both in table.groupby(["rate", "true"], sort=False):
        marked, ignored = both[both.marked], both[~both.marked]
        figures = [f"{100 * marked.error.mean():+.1f} ({100 * marked.error.sem():.1f})"]
        figures.append(f"{100 * marked.covers.mean():.0f}")
        # Without the mark some rates run to infinity, so they have no useful mean.
        biased = [f"{100 * ignored.error.median():+.0f}", f"{100 * ignored.covers.mean():.0f}"]
        rows.append([str(name), f"{true:g}", *figures, *(biased if len(ignored) else ["", ""])])
    header = [
        "Rate",
        "Truth",
        "Bias, % (error)",
        "Covers, %",
        "Mark ignored: median bias",
        "Covers",
    ]
    return markdown(header, rows)


def _shifts(analyst: Analyst, _: int) -> list[Row]:
    found = relief(analyst.fit).query("part == 'shift' and measure == 'quality'")
    truths = {"`b`": RELIEF[1], "`b` less `a`": RELIEF[1] - RELIEF[0]}
    pairs = zip(truths.items(), found[found.treatment == "b"].itertuples(), strict=True)
    return [{"of": of, "covers": bool(row.lower <= true <= row.upper)} for (of, true), row in pairs]


def shifts_table(cohorts: Cohorts) -> str:
    covers = 100.0 * pd.DataFrame(cohorts.rows("shifts", _shifts)).set_index("of").covers
    rows = [[of, f"{each.mean():.1f} ({each.sem():.1f})"] for of, each in covers.groupby("of")]
    return markdown(["The shift of", "95% interval covers, % (error)"], rows)


@in_float64
def main() -> None:
    given = read_options(__doc__, ["types", "habit", "prompted", "masking"])
    tables = {"prompted": rates_table, "masking": shifts_table}
    for case in given.cases:
        print(tables.get(case, classes_table)(Cohorts(case, given)))


if __name__ == "__main__":
    main()
