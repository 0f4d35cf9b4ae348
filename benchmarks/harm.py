"""A limit on the harm, in a small Markov decision process that linear programming solves.

python -m benchmarks.harm FOLDER [PATIENTS ...] [--cohorts N] [--seed S]

Each figure has its Monte Carlo error in brackets. The command resumes from FOLDER.
"""

import numpy as np
import pandas as pd
from scipy.optimize import linprog

import lsm
from benchmarks.cases import Row, read_options
from benchmarks.markdown import markdown
from lsm.api.analyzing import make_settings
from lsm.precision import in_float64
from lsm.procedures.analysis.harm import limited
from lsm.procedures.analysis.learning import learn, prepare
from lsm.storage import study_folder as store

# A drug helps in each of four stages, and most in the third. Each dose is one unit of harm.
STAGES, DISCOUNT, VISITS, LIMIT = 4, 0.8, 10, 2.0
BETTER = np.array([[0.0, 0.2, 0.1, 0.1], [0.0, 0.4, 0.7, 0.45]])
WORSE = np.array([[0.3, 0.3, 0.4, 0.0], [0.25, 0.25, 0.1, 0.0]])
MOVES = np.array(
    [
        np.diag(b[1:], -1) + np.diag(w[:-1], 1) + np.diag(1 - b - w)
        for b, w in zip(BETTER, WORSE, strict=True)
    ]
)
CARE = np.array([0.5, 0.45, 0.35, 0.4])  # The chance of the drug.
UTILITIES = (MOVES @ -np.arange(STAGES)).T
HARMS = np.tile([0.0, 1.0], (STAGES, 1))
OPTIONS = {"utility": "-next.level", "harm": "treatment", "sticky": False}


def cohort(patients: int, seed: int | list[int]) -> lsm.Visits:
    rng, parts = np.random.default_rng(seed), []
    stage = rng.integers(STAGES, size=patients)
    for time in range(VISITS):
        drug = 1 * (rng.random(patients) < CARE[stage])
        row = {"patient": np.arange(patients), "time": time, "treatment": drug}
        parts.append(pd.DataFrame(row | {"stage": stage, "level": stage}))
        stage = (MOVES[drug, stage].cumsum(axis=1)[:, :-1] < rng.random((patients, 1))).sum(axis=1)
    return lsm.read_visits(pd.concat(parts, ignore_index=True), measures=["stage:categorical"])


def exactly(drug: np.ndarray) -> np.ndarray:
    """The value and the harm of giving the drug with these chances."""
    chances = np.column_stack([1 - drug, drug])
    moves = np.einsum("sa,ast->st", chances, MOVES)
    each = np.column_stack([(chances * x).sum(axis=1) for x in (UTILITIES, HARMS)])
    return np.linalg.solve(np.eye(STAGES) - DISCOUNT * moves, each).mean(axis=0)


def best_within(limit: float) -> float:
    """The variables are the discounted numbers of visits with each stage and treatment."""
    flows = np.eye(STAGES).repeat(2, axis=1) - DISCOUNT * MOVES.transpose(2, 1, 0).reshape(
        STAGES, -1
    )
    starts = np.full(STAGES, 1 / STAGES)
    return -linprog(-UTILITIES.ravel(), [HARMS.ravel()], [limit], flows, starts).fun


def by_stage(visits: lsm.Visits, chances: np.ndarray) -> np.ndarray:
    """The chance of the drug, from that of each treatment at each visit."""
    drug = pd.Series(chances[: len(visits), visits.schema.treatment_index(1)])
    return drug.groupby(visits.table.level.to_numpy()).mean().to_numpy()


@in_float64
def one_cohort(patients: int, seed: list[int]) -> Row:
    settings = make_settings(criterion=lsm.Discounted(DISCOUNT), harm_limit=LIMIT, **OPTIONS)
    problem = prepare(visits := cohort(patients, seed), None, settings)
    value, harm = exactly(by_stage(visits, problem.probabilities(limited(learn(problem)).regime)))
    return {"value": value, "harm": harm}


if __name__ == "__main__":
    given, rows, care = read_options(__doc__, ["1000"]), [], exactly(CARE)[0]
    for size in map(int, given.cases):
        paths = {
            i: given.folder / f"harm.{size}.{given.seed}.{i}.json" for i in range(given.cohorts)
        }
        for index in (index for index in paths if not paths[index].exists()):
            store.write_json(paths[index], one_cohort(size, [given.seed, size, index]))
        table = pd.DataFrame(map(store.read_json, paths.values()))
        shares = 1.0 * (table.harm <= LIMIT), (table.value - care) / (best_within(LIMIT) - care)
        texts = (f"{100 * each.mean():.1f} ({100 * each.sem():.1f})" for each in shares)
        rows.append([f"{size:,} ({len(table)})", *texts])
    print(markdown(["Patients (cohorts)", "The limit holds, %", "Of the best gain, %"], rows))
