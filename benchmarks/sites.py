"""Coverage on 30 simulated sites with their own rates, clustered by site and by patient.

python -m benchmarks.sites FOLDER [--cohorts N] [--by-patient N]

Each site multiplies the rates of `mortal` by log-normal factors: for worsening, for recovery and
for death, under each treatment. The truth is from rollouts of patients who each come from a new
site. A rate's is the mean of its estimates. Each cohort is saved in FOLDER, so the command resumes.
"""

import argparse
import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

import lsm
from benchmarks.markdown import markdown
from lsm.api.analyzing import make_settings
from lsm.api.fitting import plan_fit
from lsm.core.simulate.scenario import Moment
from lsm.core.simulate.simulator import Given
from lsm.precision import in_float64
from lsm.procedures.analysis.learning import learn, prepare
from lsm.procedures.latent.fitting import fit_structure
from lsm.studies.clinic import FIT_OPTIONS, Clinic, clinic
from lsm.studies.rollout import LearnedRegime, returns
from lsm.studies.running import Stream, patient_keys, run, to_table

SITES, PATIENTS, SPREAD = 30, 12, 0.5  # The last is the standard deviation of a log factor.
CRITERION, ROLLOUTS = lsm.HalfLife(90), 500
SIZES = {"visits": 6400, "steps": 40, "lanes": 192, "groups": 16, "width": 512}


def at_site(scenario: Clinic, logs: Any) -> Clinic:
    """`logs` are standard normal: for each kind of rate, a shared one and each treatment's own."""
    worsen, recover, die = jnp.exp(SPREAD * (logs[:, :1] + logs[:, 1:]) / 2**0.5)[..., None, None]
    moves = worsen * jnp.triu(scenario.generators, 1) + recover * jnp.tril(scenario.generators, -1)
    generators = moves - moves.sum(axis=2, keepdims=True) * jnp.eye(3)[None]
    return replace(scenario, generators=generators, deaths=die[:, 0] * scenario.deaths)


class EverySite(Clinic):
    def enrol(self, key: PRNGKeyArray) -> tuple[Any, Moment]:
        site, own = jax.random.split(key)
        return jax.random.normal(site, (3, 3)), Clinic.enrol(self, own)[1]

    def advance(self, key: PRNGKeyArray, traits: Any, now: Moment, treatment: Array) -> Moment:
        return Clinic.advance(at_site(self, traits), key, None, now, treatment)

    def exact_action_values(self, discounting: Any, terminal_utility: Any) -> None:
        return None


def cohort(base: Clinic, index: int) -> pd.DataFrame:
    keys = patient_keys(0, SITES * PATIENTS, Stream.COHORT, index).reshape(SITES, PATIENTS)
    logs = np.random.default_rng(index).normal(size=(SITES, 3, 3))
    parts = [run(at_site(base, a), Given("care"), b) for a, b in zip(logs, keys, strict=True)]
    table = to_table(base.protocol, jax.tree.map(lambda *each: np.concatenate(each), *parts))
    return table.assign(site=(table.patient - 1) // PATIENTS)


def replicate(base: Clinic, index: int, cluster: str) -> dict[str, Any]:
    measures = ["quality", "test:bernoulli"]
    visits = lsm.read_visits(
        cohort(base, index), measures=measures, terminal="died", cluster=cluster
    )
    visits = replace(visits, sizes=SIZES)
    fit = fit_structure(visits, *plan_fit(visits, states=3, restarts=2, **FIT_OPTIONS), False)
    # Fixed choices, so that cohorts share compiled code.
    settings = make_settings(utility="quality", criterion=CRITERION, sticky=False, value_degree=2)
    learned = learn(problem := prepare(visits, fit, settings))
    (value, _), care = learned.values(problem)
    found = {"value": value, "care": care, "gain": value - care}
    row = {name: asdict(each.interval(0.95)) for name, each in found.items()}
    rates = fit.summary().query("parameter == 'rate'")
    ends = {name: rates[name].tolist() for name in ("estimate", "lower", "upper")}
    regime = LearnedRegime.of(base.protocol, problem, learned.learner.regime, [fit])
    keys = patient_keys(0, ROLLOUTS, Stream.ROLLOUT, index)
    best, own = returns(EverySite(**vars(base)), [Given("best"), regime], [CRITERION], keys)
    return {"cluster": cluster, **row, "rates": ends, "lead": (own - best)[0, 0].mean()}


def figures(rows: pd.DataFrame, care: float, best: float) -> list[str]:
    value, found = best + rows.lead, []
    for name, truth in {"gain": value - care, "value": value, "care": care}.items():
        lower, upper = rows[f"{name}.lower"], rows[f"{name}.upper"]
        covers, half = ((lower <= truth) & (truth <= upper)).mean(), (upper - lower).median() / 2
        found.append(
            f"{100 * covers:.1f} ({half:.2f}, {(rows[f'{name}.estimate'] - truth).mean():+.2f})"
        )
    estimate, lower, upper = (
        np.array(rows[f"rates.{name}"].tolist()) for name in ("estimate", "lower", "upper")
    )
    known, truth = np.isfinite(lower), estimate.mean(axis=0)
    return [*found, f"{100 * ((lower <= truth) & (truth <= upper))[known].mean():.1f}"]


@in_float64
def main(folder: Path, cohorts: int, by_patient: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    base, saved = replace(clinic("mortal"), jumps=24), []
    for cluster, count in {"site": cohorts, "patient": by_patient}.items():
        for index in range(count):
            if not (path := folder / f"{cluster}.{index}.json").exists():
                path.write_text(json.dumps(replicate(base, index, cluster)))
            saved.append(json.loads(path.read_text()))
    if not (path := folder / "truth.json").exists():
        own, keys = [Given("care"), Given("best")], patient_keys(0, 40_000, Stream.TRUTH)
        found = returns(EverySite(**vars(base)), own, [CRITERION], keys)
        path.write_text(json.dumps(found[:, 0, 0].mean(axis=1).tolist()))
    truths = json.loads(path.read_text())
    header = [
        "Clustered by (cohorts)",
        "`gain` covers, % (half-width, bias)",
        "`value`",
        "Care's",
        "Rates, %",
    ]
    groups = pd.json_normalize(saved).groupby("cluster")
    print(markdown(header, [[f"{by} ({len(x)})", *figures(x, *truths)] for by, x in groups]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cohorts", type=int, default=200)
    parser.add_argument("--by-patient", type=int, default=40, help="cohorts analysed without sites")
    main(**vars(parser.parse_args()))
