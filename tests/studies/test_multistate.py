"""Simulation from a fit with terminal events, recorded states and covariates."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import lsm
from lsm.data import terminal
from lsm.studies.design import Setting
from lsm.studies.schedules import censoring_times

pytestmark = pytest.mark.usefixtures("unwarned")
READING = {"terminal": "status", "end_time": "end", "certain": "sure", "covariates": ["z", "g"]}
READING["measures"] = ["stage:misclassified", "x"]


def clinic(patients, seed=0):
    """Drawn jump by jump, with yearly visits and an end that is uniform from 2 to 8."""
    rng, rows = np.random.default_rng(seed), []
    rates = np.array([[0, 0.3, 0.05, 0.05], [0.2, 0, 0.3, 0.1]])
    for patient in range(patients):
        g, end, status, own = rng.normal(), rng.uniform(2, 8), 0, []
        state = int(rng.logistic(g) > 0)
        for visit in range(int(end) + 1):
            z, drug, sure = rng.normal(), rng.random() < 0.5, rng.random() < 0.3
            stage = ["mild", "severe"][state ^ (not sure and rng.random() < 0.1)]
            own.append((patient, visit, "ab"[drug], stage, rng.normal(state + z / 2), z, g, sure))
            time, now = visit, rates * np.exp(0.4 * z - 0.5 * drug)
            while not status and (time := time + rng.exponential(1 / now[state].sum())) < min(
                visit + 1, end
            ):
                state = rng.choice(4, p=now[state] / now[state].sum())
                status = [0, 0, "death", "transplant"][state]
            if status:
                end = time
                break
        rows += [(*row, status, end) for row in own]
    names = ["patient", "time", "treatment", "stage", "x", "z", "g", "sure", "status", "end"]
    return pd.DataFrame(rows, columns=names)


def test_real_deaths_do_not_shorten_the_simulated_follow_up():
    real = clinic(1500).groupby("patient").first()
    lengths, ended = real.end.to_numpy(), (real.status != 0).to_numpy()
    ends = np.where(ended[:, None], censoring_times(lengths, ended), lengths[:, None])
    assert np.median(lengths) < 3.5
    np.testing.assert_allclose(np.quantile(ends, [0.25, 0.5, 0.75]), [3.5, 5, 6.5], atol=0.25)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("s", ("s", [1, 0])),
        ("s == 1", ("s", [1, 0])),
        ("s > 0", ("s", [1, 0])),
        ("s < 1", ("s", [0, None])),
        ("s == 'dead'", ("s", ["dead", 0])),
        ("s == 1 and x > 0", None),
    ],
)
def test_an_event_is_written_as_its_option_reads_it(source, expected):
    table = pd.DataFrame({"patient": [1, 2], "time": 0, "x": [1, 2], "s": [None, None]})
    visits = lsm.read_visits(table, treatment=None, measures=["x"], terminal=source)
    assert terminal.spellings(visits.schema) == expected


@pytest.mark.slow
def test_refitting_a_simulated_table_recovers_every_part(tmp_path):
    table = clinic(400)
    for name in ("time", "end"):
        table[name] = pd.Timestamp("2020-01-01") + pd.to_timedelta(365 * table[name], unit="D")
    options = {"lags": 0, "rate_covariates": ["z: 1>2,2>death"], "rate_changes": ["2021-07-01"]}
    options |= {"emission_covariates": ["x: z"], "initial_covariates": ["g"], "restarts": 1}
    fit = lsm.fit(lsm.read_visits(table, **READING), 2, **options)
    (new := lsm.simulate(fit, patients=3000)).to_csv(tmp_path / "new.csv", index=False)
    # Survivors are seen yearly to the end, whether or not their donors lived.
    survivors = new[new.status == 0].groupby("patient")
    years = (survivors.end.first() - survivors.time.first()) / pd.Timedelta(days=365)
    assert set(new) == set(table) and (survivors.size() == np.ceil(years)).all()
    structure = Setting.of(fit, "1", None).structure
    for name, value in vars(fit.structure).items():
        np.testing.assert_equal(getattr(structure, name), value)
    again = lsm.fit(lsm.read_visits(tmp_path / "new.csv", **READING), 2, **options).summary()
    errors = (again.estimate - fit.summary().estimate) / again.se
    assert len(errors) > 30 and errors.abs().max() < 3.5 and errors.std() < 1.4


@pytest.mark.slow
def test_death_times_follow_the_matrix_exponential():
    table = clinic(300).query("sure").assign(stage=lambda t: 1 + (t.stage == "severe"))
    last = table.groupby("patient").tail(1).query("status != 0")
    # Everyone who lives is seen at time 9, so that nobody is censored before it.
    alive = table.groupby("patient").tail(1).query("status == 0").assign(time=9)
    table = pd.concat([table, alive, last.assign(time=last.end, stage=3)])
    visits = lsm.read_visits(table, treatment=None, measures=["stage:state"], terminal="stage == 3")
    fit = lsm.fit(visits, 2, restarts=1)
    generator = np.zeros((3, 3))
    generator[[0, 0, 1, 1], [1, 2, 0, 2]] = fit.rates().estimate
    generator -= np.diag(generator.sum(axis=1))
    new = lsm.simulate(fit, patients=10_000).groupby("patient")
    first, final = new.first(), new.last()
    for start in (1, 2):
        lives = (final.time - first.time).where(final.stage == 3, np.inf)[first.stage == start]
        for time in (0.3, 1.5):
            expected = expm(time * generator)[start - 1, 2]
            assert (lives < time).mean() == pytest.approx(
                expected, abs=3.5 * np.sqrt(expected / len(lives))
            )
