"""The tables of docs/paper.md, and each interval's coverage, from the folders of studies.

python -m benchmarks.tables FOLDER... [--plot docs/paper.png]
"""

import argparse
from typing import Any

import pandas as pd

import lsm
from benchmarks.markdown import markdown
from benchmarks.paper import (
    COLUMNS,
    CRITERIA,
    METHODS,
    PAPER_INTERVALS,
    PAPER_VALUES,
    POLICIES,
    plot,
)


def heading(criterion: str, patients: int) -> str:
    return f"{criterion.split()[0].capitalize()}, {patients}"


def percent(share: float, error: float) -> str:
    return f"{100 * share:.1f} ({100 * error:.1f})"


def values_table(study: lsm.Study, scenario: str) -> str:
    found = study.values().set_index(["scenario", "criterion", "patients", "method"]).sort_index()
    truth = study.truth.set_index(["scenario", "criterion", "regime"]).follow_up
    columns = {"Regime": ["Current care", *(m.replace("-", ", ") for m in METHODS), "Matched"]}
    for place, (criterion, patients) in enumerate(COLUMNS):
        if (scenario, criterion, patients) not in found.index:
            continue
        number = f"{{:.{CRITERIA[criterion]}f}}".format
        rows = found.loc[scenario, criterion, patients].loc[METHODS].itertuples()
        care, best = (number(truth[scenario, criterion, each]) for each in ("care", "best"))
        cells = [care, *(f"{number(r.follow_up)} ({number(r.follow_up_sd)})" for r in rows), best]
        if scenario in PAPER_VALUES:
            pairs = zip(cells, PAPER_VALUES[scenario][place], strict=True)
            cells = [f"{ours} *{number(theirs)}*" for ours, theirs in pairs]
        columns[heading(criterion, patients)] = cells
    return markdown(list(columns), zip(*columns.values(), strict=True), scenario)


def gaps_table(study: lsm.Study) -> str:
    values = study.values()
    rows = []
    for (scenario, criterion, patients), cell in values.dropna(subset="gap_closed").groupby(
        ["scenario", "criterion", "patients"], sort=False
    ):
        latent = cell.set_index("method").loc[METHODS[-2:]].itertuples()
        own = [
            f"{percent(r.gap_closed, r.gap_closed_se)}, {100 * r.gap_closed_least:.1f}"
            for r in latent
        ]
        plain = cell.loc[cell[cell.method.str.startswith("plain")].gap_closed.idxmax()]
        best_plain = percent(plain.gap_closed, plain.gap_closed_se)
        rows.append([f"`{scenario}`", heading(criterion, patients), *own, best_plain])
    header = ["Scenario", "Criterion, patients", "Linear", "Quadratic", "Best plain method"]
    return markdown(header, rows, "Gap closed")


def interval_cells(row: Any) -> list[str]:
    width = f"{row.half_width:.{CRITERIA[row.criterion] + 1}f}"
    return [percent(row.coverage, row.coverage_se), width]


def projection_table(study: lsm.Study) -> str:
    found = study.intervals().query("interval == 'optimal_value'")
    rows = []
    for (scenario, *column), cell in found.groupby(
        ["scenario", "criterion", "patients"], sort=False
    ):
        pairs = zip(*map(interval_cells, cell.itertuples()), strict=True)
        cells = [each for pair in pairs for each in pair]
        if scenario in PAPER_INTERVALS:
            paper = PAPER_INTERVALS[scenario][COLUMNS.index(tuple(column))]
            theirs = [
                *(f"{100 * share:.1f}" for share in paper[:2]),
                *map("{:.3f}".format, paper[2:]),
            ]
            cells = [f"{ours} *{other}*" for ours, other in zip(cells, theirs, strict=True)]
        rows.append([f"`{scenario}`", heading(*column), *cells])
    figures = [
        f"{figure}, {policy}" for figure in ("Coverage", "Half-width") for policy in POLICIES
    ]
    return markdown(["Scenario", "Criterion, patients", *figures], rows, "optimal_value")


def coverage_table(study: lsm.Study, policy: str) -> str:
    found = study.intervals().query(f"method == 'latent-linear-{policy}'")
    rows = []
    for (scenario, *column), cell in found.groupby(
        ["scenario", "criterion", "patients"], sort=False
    ):
        named = {row.interval: row for row in cell.itertuples()}
        both = [", ".join(interval_cells(named[name])) for name in ("value", "printed")]
        others = [interval_cells(named[name])[0] for name in ("gain", "observed_value")]
        bias = f"{named['value'].bias:.{CRITERIA[column[0]] + 1}f}"
        rows.append([f"`{scenario}`", heading(*column), both[0], bias, both[1], *others])
    header = ["`value`", "Its bias", "With the printed variance", "`gain`", "`observed_value`"]
    return markdown(["Scenario", "Criterion, patients", *header], rows, policy)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+")
    parser.add_argument("--plot", help="the picture to write")
    given = parser.parse_args()
    parts = [lsm.load(folder) for folder in given.folders]
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    truth = pd.concat([part.truth for part in parts]).drop_duplicates()
    study = lsm.Study({}, rows, truth, sum(part.pending for part in parts))
    print(*(values_table(study, name) for name in rows.scenario.unique()), sep="\n")
    print(gaps_table(study), projection_table(study), sep="\n")
    print(*(coverage_table(study, policy) for policy in POLICIES), sep="\n")
    counts = study.values().groupby(["scenario", "patients"], sort=False)
    print(counts.agg({"replicates": "min", "failed": "sum", "unconverged": "sum"}))
    if given.plot:
        plot(study.values(), truth).savefig(given.plot, dpi=110)


if __name__ == "__main__":
    main()
