"""Events that are known only to lie in the gap before their row."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import lsm
from lsm import core
from lsm.core.simulate.simulator import Given
from lsm.procedures.latent.absorbing import ending_warnings, scheduled_events
from lsm.procedures.prognosis.cohort import observed_curves
from lsm.studies.design import Setting
from lsm.studies.running import patient_keys, run, to_table
from tests import competing
from tests.studies import test_step as step

WAVES = Path(__file__).parent / "inputs" / "wave_deaths.csv"
READING = {"treatment": None, "measures": ["state:state"], "terminal": "state == 3"}


@pytest.fixture(scope="module")
def waves():
    return lsm.fit(lsm.read_visits(WAVES, event_times="interval", **READING), 2, restarts=1)


def test_deaths_known_by_the_next_wave_give_msms_fit(waves):
    assert -2 * waves.log_likelihood == pytest.approx(3804.86, abs=0.01) and not waves.warnings
    np.testing.assert_allclose(waves.rates().estimate, [0.1509, 0.0385, 0.0840, 0.2996], atol=2e-4)


@pytest.mark.slow
def test_the_tables_of_the_waves_are_msms_and_plain_counts(waves, tmp_path):
    dead = waves.prevalence([6, 12]).query("state == 'died'")
    np.testing.assert_allclose(dead.observed, [0.529, 0.785], atol=6e-4)
    np.testing.assert_allclose(dead.estimate, [0.519, 0.787], atol=1e-3)
    rates = np.array([[-0.1894, 0.1509], [0.0840, -0.3836]])
    alive = linalg.expm(4.5 * rates).sum(axis=1)
    np.testing.assert_allclose(waves.survival(4.5).estimate, alive, atol=1e-3)
    between = waves.prevalence([1.5, 4.5, 7.5])
    np.testing.assert_allclose(between.observed, between.estimate, atol=0.025)

    # At the waves, Turnbull's estimate and its error are Kaplan and Meier's, and Greenwood's.
    exact, times = lsm.read_visits(WAVES, **READING), np.array([0, 3, 6, 9, 12.0])
    found, expected = observed_curves(waves.visits, times), observed_curves(exact, times)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    waves.report(tmp_path / "report.html")
    assert "Turnbull" in (tmp_path / "report.html").read_text()
    with pytest.raises(lsm.InputError, match="event times"):
        waves.likelihood_ratio_test(replace(waves, visits=exact))


@pytest.mark.slow
def test_a_table_simulated_from_the_waves_has_its_deaths_at_the_waves(waves):
    table = lsm.simulate(waves, patients=6000)
    assert set(table.time) == {0, 3, 6, 9, 12}
    dead = table.query("state == 3").time.value_counts().sort_index().cumsum() / 6000
    np.testing.assert_allclose(dead, 1 - waves.kaplan_meier([3, 6, 9, 12]).estimate, atol=0.02)


def full_generator(treatment, z, time):
    """Over each class's states, and then the events. A prompted visit is a way out."""
    pace = np.exp(step.ON_Z * z) * (step.LATER if time >= step.CHANGE else 1)
    moves = linalg.block_diag(*step.MOVES[:, treatment])
    rates = np.pad(
        pace * np.hstack([moves, step.EXITS[:, treatment].reshape(4, 2)]), ((0, 2), (0, 0))
    )
    return rates - np.diag(rates.sum(axis=1) + np.pad(np.tile(step.PROMPTS, 2), (0, 2)))


def by_exponentials(rows):
    forward = np.append(np.outer([0.7, 0.3], [0.6, 0.4]), [0, 0])
    for before, row in zip([None, *rows], rows, strict=False):
        if before is not None:
            cut = np.clip(step.CHANGE, before.time, row.time)
            for start, end in ((before.time, cut), (cut, row.time)):
                rates = full_generator("ab".index(before.treatment), before.z, start)
                forward = forward @ linalg.expm((end - start) * rates)
        if row.outcome:
            return np.log(forward[3 + row.outcome])
        seen = 1 if np.isnan(row.x) else stats.norm.pdf(row.x, step.MEANS + row.z * step.SHIFTS)
        forward = forward * np.pad(np.tile(seen * step.PROMPTS**row.urgent, 2), (0, 2))
    return np.log(forward.sum())


def test_with_every_part_the_likelihood_is_scipys_and_events_wait_for_the_schedule(float64):
    parts = {"covariates": ["z"], "prompted": "urgent"}
    protocol = core.Protocol(
        **step.COLUMNS, **parts, classes=2, last_time=3.5, event_times="interval"
    )
    options = {"gaps": [1], "care": step.even, "utility": lambda *_: 1.0, "covariates": [[-1], [1]]}
    scenario = core.ModelScenario.create(step.full_model(), protocol, **options)
    cohort = run(scenario, Given("care"), patient_keys(0, 80))
    table = to_table(scenario.protocol, cohort).replace({"good": 1, "bad": 2})
    ended = table[table.outcome != 0]
    exact = (cohort.due * cohort.terminal).sum(axis=1)[ended.patient - 1]  # As rollouts have it.
    assert (exact % 1 > 0).all() and set(ended.outcome) == {1, 2} and 3.5 in set(ended.time)
    np.testing.assert_allclose(ended.time, np.ceil(exact).clip(max=3.5))

    expected = sum(by_exponentials(list(own.itertuples())) for _, own in table.groupby("patient"))
    visits = lsm.read_visits(
        table, measures=["x"], terminal="outcome", event_times="interval", **parts
    )
    shape = {"rate_changes": [step.CHANGE], "emission_covariates": {"x": ["z"]}}
    panel = core.make_panel(visits, rate_covariates=["z"], **shape)
    found = core.log_likelihood(replace(step.full_model(), layout=None), panel)
    assert found == pytest.approx(expected, rel=1e-9)


def cohort(gaps, recorded, patients=600, seed=0, hazards=(0.02, 0.01), entry=0):
    """With two constant hazards. `recorded` dates an event from its time and the next visit's."""
    rng, rows = np.random.default_rng(seed), []
    for patient in range(patients):
        times = entry * rng.random() + np.cumsum([0, *gaps(rng, rng.integers(2, 9))])
        event = times[0] + rng.exponential(1 / sum(hazards))
        rows += [(patient, time, rng.normal(), 0) for time in times[times < event]]
        if event < times[-1]:
            kind = 1 + (rng.random() < hazards[1] / sum(hazards))
            rows.append((patient, recorded(event, times[times >= event][0]), None, kind))
    return pd.DataFrame(rows, columns=["patient", "time", "x", "outcome"])


def read(table, **options):
    return lsm.read_visits(table, treatment=None, measures=["x"], terminal="outcome", **options)


def next_visit(event, visit):
    return visit


def test_curves_do_not_lag_between_irregular_visits_and_their_errors_are_right():
    times, draws = np.array([10.0, 30, 60]), []
    for seed in range(40):
        table = cohort(lambda rng, n: rng.uniform(5, 25, n), next_visit, 400, seed)
        draws.append(observed_curves(read(table, event_times="interval"), times))
    found, errors = np.swapaxes(draws, 0, 1)
    ended = -np.expm1(-0.03 * times)
    np.testing.assert_allclose(
        found.mean(axis=0).T, [1 - ended, ended * 2 / 3, ended / 3], atol=0.013
    )
    np.testing.assert_allclose(errors.mean(axis=0), found.std(axis=0), rtol=0.35)
    assert observed_curves(read(table), times)[0][0, 0] > 1.1 - ended[0]


@pytest.mark.parametrize(
    ("gaps", "recorded", "options", "warns"),
    [
        (lambda rng, n: np.ones(n), next_visit, {}, True),
        (lambda rng, n: np.full(n, 0.1), next_visit, {"entry": 5, "hazards": (1, 1)}, True),
        (lambda rng, n: rng.choice([6, 12], n, p=[0.7, 0.3]), next_visit, {}, True),
        (lambda rng, n: np.ones(n), lambda event, _: event, {}, False),
        (lambda rng, n: np.full(n, 7), lambda event, _: np.ceil(event), {}, False),
        (lambda rng, n: rng.integers(20, 41, n), lambda event, _: np.ceil(event), {}, False),
        (lambda rng, n: rng.integers(1, 4, n), lambda event, _: np.ceil(event), {}, False),
        (lambda rng, n: rng.geometric(0.3, n), lambda event, _: np.ceil(event), {}, False),
    ],
)
def test_exact_events_on_the_schedule_are_a_warning(gaps, recorded, options, warns):
    table = cohort(gaps, recorded, **options)
    assert bool(scheduled_events(read(table))) == warns
    assert not scheduled_events(read(table, event_times="interval"))


def test_the_waves_get_that_warning():
    visits = lsm.read_visits(WAVES, **READING)
    (found,) = ending_warnings(visits, ~np.eye(2, dtype=bool), np.ones((len(visits), 2)) / 2)
    assert found.code == "events-on-schedule" and "--event-times interval" in found


@pytest.mark.slow
def test_prevalence_follows_the_truth_with_hidden_times_and_a_study_keeps_them(unwarned):
    rates = competing.RATES["rest"]
    true = core.Rates.from_matrices([rates[:, :2]] * 2, [rates[:, 2:]] * 2)
    model = core.LatentModel.from_parameters([0.7, 0.3], true, [step.measure()])
    protocol = core.Protocol(**step.COLUMNS, last_time=8, event_times="interval")
    options = {"gaps": np.linspace(1, 3, 500), "care": step.even, "utility": lambda *_: 1.0}
    table = lsm.simulate(core.ModelScenario.create(model, protocol, **options), patients=3000)
    table = table.replace({"good": 1, "bad": 2})
    visits = lsm.read_visits(table, measures=["x"], terminal="outcome", event_times="interval")
    fit, times = lsm.fit(visits, 2, lags=0, restarts=2), np.array([0.7, 2, 4, 6])
    full = np.pad(rates, ((0, 2), (0, 0)))
    full -= np.diag(full.sum(axis=1))
    shares = np.array([[0.7, 0.3, 0, 0] @ linalg.expm(time * full) for time in times])
    found = fit.prevalence(times)
    assert (abs(found.estimate - shares.ravel()) < 3.5 * found.se).all()
    np.testing.assert_allclose(found.observed, shares.ravel(), atol=0.04)
    alive = integrate.quad(lambda t: linalg.expm(t * full)[0, :2].sum(), 0, 5)[0]
    mean = fit.time_in_states(5).query("state == 'alive'").iloc[0]
    assert abs(mean.estimate - alive) < 3 * mean.se
    drawn = Setting.of(fit, "x", None).cohort(patient_keys(0, 50))[0]
    assert drawn.schema.event_times == "interval"
