"""How often each check fails, in simulated clinics that keep or break the assumptions.

    python -m benchmarks.checks FOLDER [--cohorts N] [--seed S] [CASE...]

No regime is learned, so `overlap` is left out. Each cohort is saved in FOLDER as it finishes, so
the command resumes.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import lsm
from benchmarks.cases import read_options
from benchmarks.markdown import markdown
from lsm.api.analyzing import make_settings
from lsm.core.panel.layout import Layout
from lsm.core.panel.packed import common_sizes
from lsm.data.visits import ordinary_visits
from lsm.precision import in_float64
from lsm.procedures.analysis.learning import prepare
from lsm.procedures.checks.past import Past
from lsm.procedures.checks.scores import Scorer
from lsm.procedures.checks.verdicts import ask, judge
from lsm.procedures.checks.weights import balance
from lsm.procedures.latent.fitting import fit_structure
from lsm.procedures.latent.maximise import reweighted
from lsm.storage import study_folder as store
from lsm.studies import clinic
from lsm.studies.cohorts import as_scenario

PATIENTS = 1000
MEASURES = "quality", "test:bernoulli"


class ReadsBelief(clinic.Clinic):
    """Care follows the true filter, by a threshold that no logit has, and sees nothing else."""

    def care(self, state: lsm.core.State) -> Any:
        second = jnp.where(state.belief[2] > 0.3, 0.85, jax.nn.sigmoid(2 * state.belief[1] - 1.5))
        return jnp.stack([1 - second, second])


def overdispersed(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """A count that is the same in every state, with 1.5 times the variance of a Poisson's."""
    return table.assign(count=rng.negative_binomial(6, 2 / 3, len(table)))


def unmarked(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return table.dropna(subset="quality").drop(columns="unscheduled")


class Clinic(NamedTuple):
    scenario: str
    breaks: str = ""  # The check that should fail.
    reading: dict[str, Any] | None = None
    fit: dict[str, Any] | None = None
    edit: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame] | None = None


CASES = {
    "indication": Clinic("indication", "care_sees_state"),
    "indication-null": Clinic("indication-null", "care_sees_state"),
    "masking": Clinic("masking", "treatment_shift"),
    "two-states": Clinic("reads-belief", "memory", fit={"states": 2}),
    "overdispersed": Clinic(
        "reads-belief", "families", {"measures": [*MEASURES, "count:poisson"]}, edit=overdispersed
    ),
    "unmarked": Clinic("prompted", "visit_times", edit=unmarked),
    "reads-belief": Clinic("reads-belief"),
    "habit": Clinic("habit"),
    "mortal": Clinic("mortal", reading={"terminal": "died"}),
    "prompted": Clinic("prompted", reading={"prompted": "unscheduled"}),
    "types": Clinic("types", fit={"classes": 2}),
}


@cache
def _scenario(name: str) -> Any:
    if name != "reads-belief":
        return as_scenario(name)
    return ReadsBelief(**vars(clinic.clinic("habit")))


def cohort(case: Clinic, seed: int) -> lsm.Visits:
    table = lsm.simulate(_scenario(case.scenario), patients=PATIENTS, seed=seed)
    table = case.edit(table, np.random.default_rng(seed)) if case.edit else table
    roles: dict[str, Any] = {"measures": MEASURES} | (case.reading or {})
    return lsm.read_visits(table, **roles)


@cache
def _sizes(name: str) -> dict[str, int]:
    """Ample for any cohort, so that all share compiled code."""
    layout = Layout.of((visits := cohort(CASES[name], 0)).schema)

    def ample(size: str, needs: list[int]) -> int:
        return (
            needs[0] if size == "width" else int(needs[0] * (1.3 if size == "steps" else 1.07)) + 1
        )

    return common_sizes(layout, [visits.arrays(layout)], ample)


@cache
def _pilot(name: str) -> lsm.Fit:
    """Every cohort climbs from this one's peak, which saves most of a fit."""
    options: dict[str, Any] = {"states": 3, "restarts": 2} | clinic.FIT_OPTIONS
    options |= CASES[name].fit or {}
    return lsm.fit(replace(cohort(CASES[name], 0), sizes=_sizes(name)), **options)


@in_float64
def p_values(name: str, seed: int) -> dict[str, Any]:
    visits, pilot = replace(cohort(CASES[name], seed), sizes=_sizes(name)), _pilot(name)
    panel = pilot.structure.panel(visits)
    start = reweighted(pilot.model, pilot.information, panel, np.ones(len(panel.present)))[0]
    fit = fit_structure(visits, pilot.structure, pilot.settings, False, start)
    problem = prepare(visits, fit, make_settings(utility="quality", half_life=180))
    past = Past(visits, fit)
    asked = ask(Scorer(past), problem.decisions.sticky * past.in_force)
    asked.append(balance(problem, past, np.arange(ordinary_visits(visits).sum())))
    return {each.name: {"failed": each.failed, "p": each.p_value} for each in judge(asked)}


def summarise(name: str, options: argparse.Namespace) -> list[str]:
    found = []
    for index in range(options.first, options.cohorts):
        if not (path := options.folder / f"checks.{name}.{options.seed}.{index}.json").exists():
            with warnings.catch_warnings(action="ignore", category=lsm.ResultWarning):
                store.write_json(path, p_values(name, 10_000 * options.seed + index))
        found.append({check: each["failed"] for check, each in store.read_json(path).items()})
    failed, breaks = pd.DataFrame(found), CASES[name].breaks
    others = [f"`{k}` {100 * x:.0f}" for k, x in failed.mean().items() if x > 0.05 and k != breaks]
    share = (failed[breaks] if breaks else failed.any(axis=1)).mean()
    return [f"`{name}` ({len(failed)})", breaks or "any", f"{100 * share:.1f}", ", ".join(others)]


if __name__ == "__main__":
    given = read_options(__doc__, list(CASES))
    header = "Case (cohorts)", "Check", "Fails, %", "Others that fail in over 5%"
    print(markdown(header, [summarise(name, given) for name in given.cases]))
