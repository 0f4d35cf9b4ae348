"""The scenario `mortal`: survival at a year, a subgroup with no difference, and a fresh cohort.

python -m benchmarks.clinical FOLDER [--cohorts N] [--seed S]

Each figure has its Monte Carlo error in brackets. Each cohort is saved in FOLDER as it finishes, so
the command resumes.
"""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.cases import Cohorts, Row, read_options
from benchmarks.markdown import markdown
from lsm.api.analyzing import make_settings
from lsm.compiling import compiled
from lsm.core.simulate import simulator
from lsm.data.visits import patient_codes
from lsm.precision import in_float64
from lsm.procedures.analysis.learning import learn, prepare
from lsm.procedures.analysis.record import AnalysisRecord
from lsm.procedures.clinical.outcomes import SURVIVAL, outcomes
from lsm.procedures.clinical.subgroups import subgroups
from lsm.procedures.clinical.validation import validate
from lsm.studies import replicate
from lsm.studies.rollout import LearnedRegime
from lsm.studies.running import Stream, patient_keys

YEAR, VISITS = 365.0, 19  # No gap is under 20 days.
_FOLLOWED, _CARED_FOR, _FRESH = 10_000, 20, 10**6


@compiled
def _alive(scenario: Any, clinician: Any, keys: Any) -> Any:
    cohort = simulator.follow(scenario, clinician, keys, VISITS)
    return 1 - (cohort.terminal & (cohort.due <= YEAR)).any(axis=1).mean(dtype=float)


def survival(cohorts: Cohorts, clinician: Any, index: int) -> float:
    keys = patient_keys(cohorts.plan.seed, _FOLLOWED, Stream.TRUTH, index)
    return float(_alive(cohorts.plan.settings["mortal"].scenario, clinician, keys))


def analysed(analyst: replicate.Analyst, index: int) -> AnalysisRecord:
    """As `lsm.analyze` has it, without the checks and the best value, which nothing here reads."""
    visits = analyst.visits
    coins = np.random.default_rng(index).integers(2, size=len(visits.patients))
    visits = replace(visits, table=visits.table.assign(coin=1.0 * coins[patient_codes(visits)]))
    settings = make_settings(utility="quality", half_life=180)
    learned = learn(problem := prepare(visits, analyst.fit, settings))
    (value, overlap), care = learned.values(problem)
    made: Any = visits, analyst.fit, settings, problem.encoder, problem.basis, learned.regime, None
    found: Any = value, care, value.interval(0.95), None, overlap, True, (), learned.folds
    return AnalysisRecord(*made, *found)


def one_cohort(cohorts: Cohorts, analyst: replicate.Analyst, index: int) -> list[Row]:
    plan, patients, record = cohorts.plan, cohorts.patients, analysed(analyst, index)
    protocol = analyst.scenario.protocol
    followed = LearnedRegime.of(protocol, record._problem, record.regime, [record.fit])
    rows = [{"criterion": next(iter(plan.criteria)), "regime": followed}]
    replicate.roll_out(plan, "mortal", index, rows)
    found = outcomes(record, YEAR, only=SURVIVAL)
    fresh = plan.settings["mortal"].cohort(replicate.cohort_keys(plan, patients, _FRESH + index))[0]
    row = {
        **found.table.set_index("regime")[["estimate", "lower", "upper", "se"]].to_dict("index"),
        "warned": bool(found.warnings),
        "alive": survival(cohorts, followed, _CARED_FOR + index),
        "p_value": float(subgroups(record, "coin").table.p_value[0]),
        "fresh": asdict(validate(record, replace(fresh, sizes=record.visits.sizes), None).gain),
        "lead": rows[0]["lead"],
    }
    return [row]


def _share(hits: pd.Series) -> str:
    return f"{100 * hits.mean():.1f} ({100 * hits.astype(float).sem():.1f})"


@in_float64
def main() -> None:
    cohorts = Cohorts("mortal", read_options(__doc__, []))
    table = pd.json_normalize(list(cohorts.rows("clinical", partial(one_cohort, cohorts))))
    care, best = cohorts.truths()
    usual = np.mean([survival(cohorts, simulator.Given("care"), i) for i in range(_CARED_FOR)])
    truths = {
        "care": (f"Survival under care ({usual:.3f}) covered", usual),
        "learned": ("Survival under the regime covered", table.alive),
        "difference": ("Their difference covered", table.alive - usual),
        "fresh": ("The gain covered on a fresh cohort", best + table["lead.long_run"] - care),
    }
    rows = []
    for key, (title, truth) in truths.items():
        error = table[f"{key}.estimate"] - truth
        covers = (table[f"{key}.lower"] <= truth) & (truth <= table[f"{key}.upper"])
        figures = error.mean(), error.std(), table[f"{key}.se"].mean()
        rows.append([title, _share(covers), *(f"{each:.2g}" for each in figures)])
    rows.append(["Groups by a coin's toss said to differ", _share(table.p_value < 0.05), *[""] * 3])
    rows.append(["Outcomes given a warning", _share(table.warned), *[""] * 3])
    header = f"Of {len(table)} cohorts", "%", "Bias", "Spread of errors", "Mean standard error"
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
