"""The tables of docs/paper.md and docs/validation.md, from the folders of finished studies.

python -m benchmarks.tables FOLDER... [--plot docs/paper.png]
"""

import argparse
from itertools import product
from typing import Any

import pandas as pd

import lsm
from benchmarks.markdown import markdown

CRITERIA = {"discounted 0.9": 2, "average": 3}  # The decimals to show.
POLICIES = ("stochastic", "deterministic")
METHODS = [
    f"{model}-{basis}-{policy}"
    for policy, model, basis in product(POLICIES, ("plain", "latent"), ("linear", "quadratic"))
]
COLUMNS = list(product(CRITERIA, (100, 200)))
# Xu, Laber, Staicu and Severus (2020), tables 1 and 2: care, `METHODS` and the optimal regime.
PAPER_VALUES = {
    "markov": [
        [-4.602, -5.978, -5.888, 1.015, 1.037, -5.878, -5.886, 1.213, 1.158, 1.144],
        [-4.622, -5.321, -5.355, 1.106, 1.062, -5.390, -5.422, 1.265, 1.248, 1.285],
        [-0.481, -0.951, -0.954, 0.032, 0.014, -0.892, -0.893, -0.079, -0.085, -0.063],
        [-0.483, -0.881, -0.882, 0.053, 0.051, -0.808, -0.807, -0.066, -0.066, -0.017],
    ],
    "dirichlet": [
        [-2.921, 0.412, 0.399, 3.007, 3.009, 0.478, 0.466, 3.660, 3.657, 3.804],
        [-2.909, 0.420, 0.420, 3.026, 3.024, 0.482, 0.491, 3.671, 3.672, 3.807],
        [-0.343, 0.021, 0.021, 0.262, 0.263, 0.033, 0.031, 0.368, 0.370, 0.418],
        [-0.342, 0.024, 0.024, 0.270, 0.271, 0.033, 0.034, 0.384, 0.384, 0.418],
    ],
}
# Tables 3 and 4: the coverage for `POLICIES`, then their half-widths.
PAPER_INTERVALS = {
    "markov": [
        [0.986, 0.986, 1.378, 1.451],
        [0.988, 0.984, 0.966, 1.010],
        [0.982, 0.980, 0.238, 0.225],
        [0.978, 0.990, 0.175, 0.185],
    ],
    "dirichlet": [
        [0.978, 0.972, 0.315, 0.289],
        [0.974, 0.970, 0.192, 0.181],
        [0.992, 0.986, 0.088, 0.092],
        [0.978, 0.982, 0.071, 0.062],
    ],
}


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
    found = study.intervals().query("interval == 'optimal_value' and scenario != 'null'")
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
    compared = [name for name in rows.scenario.unique() if name != "null"]
    print(*(values_table(study, name) for name in compared), sep="\n")
    print(gaps_table(study), projection_table(study), sep="\n")
    print(*(coverage_table(study, policy) for policy in POLICIES), sep="\n")
    null = study.intervals().query("scenario == 'null' and interval == 'gain'")
    print(null[["criterion", "replicates", "above"]].to_string(index=False))
    counts = study.values().groupby(["scenario", "patients"], sort=False)
    print(counts.agg({"replicates": "min", "failed": "sum", "unconverged": "sum"}))
    if given.plot:
        lsm.Study({}, rows[rows.scenario != "null"], truth, 0).plot().savefig(given.plot, dpi=110)


if __name__ == "__main__":
    main()
