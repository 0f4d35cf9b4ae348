"""One short use of each dependency, through the public API and the command line.

This is what `.ci/versions.py --short` runs on the lowest and the newest versions.
"""

import datetime as dt
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy.linalg import expm

import lsm
from lsm import core

pytestmark = [pytest.mark.smoke, pytest.mark.usefixtures("unwarned")]

SMALL = pd.DataFrame(
    {
        "patient": ["a", "a", "a", "b", "b"],
        "time": [dt.date(2024, 1, day) for day in (2, 9, 30, 3, 4)],
        "treatment": ["rest", "thé", "rest", "rest", "thé"],
        "x": [1.25, None, -2.5, 15.0, 0.0],
    }
)
WRITERS = {
    "csv": lambda path: SMALL.to_csv(path, index=False),
    "xlsx": lambda path: SMALL.to_excel(path, index=False),
    "parquet": lambda path: SMALL.to_parquet(path),
    "dta": lambda path: pyreadstat.write_dta(SMALL, str(path)),
    "sav": lambda path: pyreadstat.write_sav(SMALL, str(path)),
    "xpt": lambda path: pyreadstat.write_xport(SMALL, str(path), file_format_version=8),
}


def command(*arguments, code=0):
    cache = {"JAX_COMPILATION_CACHE_DIR": jax.config.jax_compilation_cache_dir}
    done = subprocess.run(
        [sys.executable, "-m", "lsm", *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | cache | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1"},
    )
    assert done.returncode == code and "Traceback" not in done.stderr, done.stderr
    return done


@pytest.fixture(scope="module")
def table():
    """Two states, in which x is near -1 or 1. The drug leads to the first."""
    rng, rows = np.random.default_rng(0), []
    for patient in range(80):
        state = rng.integers(2)
        for time in range(12):
            treatment = str(rng.choice(["drug", "rest"]))
            rows.append((patient, time, treatment, rng.normal(2 * state - 1, 0.5)))
            if rng.random() < {"drug": (0.1, 0.5), "rest": (0.4, 0.1)}[treatment][state]:
                state = 1 - state
    return pd.DataFrame(rows, columns=["patient", "time", "treatment", "x"])


@pytest.fixture(scope="module")
def results(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("smoke")
    table.to_csv(folder / "visits.csv", index=False)
    goal = ["--utility", "0 - next.x", "--discount", 0.8]
    command("analyze", folder / "visits.csv", "--states", 2, *goal, "--out", folder / "out")
    return folder / "out"


@pytest.mark.parametrize(
    ("words", "shown"), [([], "recommend"), (["analyze"], "--utility"), (["study"], "--replicates")]
)
def test_help(words, shown, monkeypatch):
    monkeypatch.setenv("TERM", "dumb")
    assert shown in command(*words, "--help").stdout


def test_a_mistaken_command_is_explained(monkeypatch):
    monkeypatch.setenv("TERM", "dumb")
    assert "Missing argument" in command("recommend", code=2).stderr


@pytest.mark.parametrize("kind", WRITERS)
def test_reading(kind, tmp_path):
    WRITERS[kind](path := tmp_path / f"visits.{kind}")
    read = lsm.read_visits(path, measures=["x"]).table
    clean = lsm.read_visits(SMALL, measures=["x"]).table
    assert read.to_csv(index=False) == clean.to_csv(index=False)
    np.testing.assert_array_equal(read.x, SMALL.x)


@pytest.mark.parametrize("name", ["types.rds", "workspace.RData"])
def test_reading_r_files(name):
    visits = lsm.read_visits(Path(__file__).parent / "data/r" / name, measures=["x"])
    np.testing.assert_array_equal(visits.table.x, [1.234, np.nan, -2.5, 1500, 0])


def test_a_date_beyond_nanoseconds_is_read_or_refused_by_row(tmp_path):
    far = SMALL.assign(time=[*SMALL.time[:4], dt.date(9999, 12, 31)])
    far.to_csv(path := tmp_path / "visits.csv", index=False)
    try:
        assert len(lsm.read_visits(path, measures=["x"])) == 5
    except lsm.InputError as error:
        assert "9999" in str(error)


def test_imputing(table):
    gapped = table.assign(y=table.x.add(5).mask(table.index % 10 == 3))
    completed, _ = lsm.impute(lsm.read_visits(gapped, measures=["x", "y"]), imputations=2, rounds=1)
    assert completed.table.y.notna().all()
    assert np.corrcoef(completed.table.y[3::10], table.x[3::10])[0, 1] > 0.9


def test_transition_matrices_and_their_derivatives(float64):
    """The squarings are a primitive of our own, which leans on JAX's less stable interfaces."""
    rates, gaps = jnp.array([[-0.3, 0.3], [0.5, -0.5]]), jnp.array([0.1, 9.0])

    def stay(scale):
        return core.transition_matrices(scale * rates, gaps)[1, 0, 0]

    scales = jnp.array([0.5, 1.0])
    for order, function in enumerate([stay, jax.grad(stay), jax.hessian(stay)]):
        step = 9 * np.asarray(rates)
        exact = [(np.linalg.matrix_power(step, order) @ expm(s * step))[0, 0] for s in (0.5, 1)]
        np.testing.assert_allclose(jax.jit(jax.vmap(function))(scales), exact, rtol=1e-7)


def test_analyzing(results):
    summary = json.loads((results / "summary.json").read_text())
    assert summary["converged"] and summary["gain"]["lower"] > 0
    assert "<img" in (results / "report.html").read_text()


def test_saving_and_recommending(results, table, tmp_path):
    analysis = lsm.load(results)
    analysis.save(tmp_path / "again.lsm")
    again = lsm.load(tmp_path / "again.lsm")
    assert again.value == analysis.value
    printed = command("recommend", results, results.parent / "visits.csv").stdout
    advice = pd.read_csv(io.StringIO(printed)).recommended
    assert advice.tolist() == again.recommend(table).recommended.tolist()
    assert (advice == "drug").mean() > 0.9


def test_fitting_and_sampling(results, table):
    fit = lsm.fit(lsm.read_visits(table, measures=["x"]), states=2)
    summary = json.loads((results / "summary.json").read_text())
    assert fit.log_likelihood == pytest.approx(summary["log_likelihood"])
    posterior = fit.sample(draws=20, warmup=20, chains=1).posterior
    rates = np.asarray(posterior.to_arviz().posterior["rate"])
    assert rates.shape == (1, 20, 4) and rates.std(axis=1).min() > 0
    assert 0.05 < np.median(rates) < 1.5


class Noise(core.AbstractScenario):
    """The least that a study can compile: x is noise around the treatment's position."""

    protocol = core.Protocol(treatments=["a", "b"], measures=["x"], states=1, most_visits=8)

    def visit(self, key, mean, gap):
        return core.Moment(jnp.array(0), mean + jax.random.normal(key, (1,)), jnp.ones(1), gap)

    def enrol(self, key):
        return None, self.visit(key, 0, gap=0)

    def advance(self, key, traits, now, treatment):
        return self.visit(key, treatment, gap=1)

    def care(self, state):
        return jnp.full(2, 0.5)

    def best(self, state):
        return jnp.array([0.0, 1.0])

    def utility(self, state, treatment, following):
        return following["x"]


def test_a_study_on_dask(tmp_path):
    from distributed import Client, LocalCluster

    options = {
        "patients": 40,
        "replicates": 1,
        "methods": "plain-linear-deterministic",
        "criteria": lsm.Discounted(0.8),
        "fit": {"states": 1},
        "rollout_patients": 200,
        "truth_patients": 200,
    }
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        study = lsm.study(Noise(), out=tmp_path, scheduler=client, **options)
    assert study.values()[["replicates", "failed"]].to_numpy().tolist() == [[1, 0]]


def test_a_notebook_runs(tmp_path):
    import nbclient
    from nbformat.v4 import new_code_cell, new_notebook

    notebook, here = new_notebook(cells=[new_code_cell("print(6 * 7)")]), {"path": tmp_path}
    client = nbclient.NotebookClient(notebook, timeout=120, resources={"metadata": here})
    assert client.execute().cells[0].outputs[-1].text == "42\n"
