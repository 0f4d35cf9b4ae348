"""The clinic scenarios, and whole analyses of them."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import lsm
from lsm import core
from lsm.cli import main
from lsm.core.simulate.gap import GapRates
from lsm.core.simulate.simulator import Given
from lsm.studies.clinic import Clinic, clinic
from lsm.studies.masking import masking
from lsm.studies.rollout import returns
from lsm.studies.running import patient_keys
from tests import references

MEASURES = ["quality", "test:bernoulli"]
# From an independent simulator: care, always a, always b, the reference. It runs about 1% low.
KNOWN = {
    "mortal": (123.5, 98, 115, 137),
    "habit": (183.5, 171, 187, 196.7),
    "types": (171, 170, 170, 199.5),
    "prompted": (172.5, 156.5, 182.5, 182.5),
}


def fitted(table, **options):
    visits = lsm.read_visits(table, measures=MEASURES, **options)
    return visits, lsm.fit(visits, 3, lags=0, transitions="adjacent")


def test_a_gaps_discounted_life_and_death_are_their_integrals(float64):
    scenario, rate = clinic("mortal"), np.log(2) / 180
    generator, deaths, gaps = scenario.generators[0], scenario.deaths[0], np.array([0.0, 30, 900])
    rates = GapRates(generator[None], deaths[None, :, None])
    found = rates.passages(lsm.HalfLife(180).discounting, gaps)
    leaving = generator - np.diag(deaths + rate)
    for index, gap in enumerate(gaps):
        integral = np.linalg.solve(leaving, expm(leaving * gap) - np.eye(3))
        np.testing.assert_allclose(found.alive[index], integral.sum(axis=1), atol=1e-9)
        np.testing.assert_allclose(found.ended[index, :, 0], integral @ deaths, atol=1e-12)


def test_mortal_ends_in_death_or_a_closing_row():
    table = lsm.simulate("mortal", patients=1000)
    last = table.groupby("patient").tail(1)
    assert list(table) == ["patient", "time", "treatment", "quality", "test", "died"]
    assert table.drop(last.index).notna().all(axis=None) and last.quality.isna().all()
    assert (last.time < 730).equals(last.died == 1) and table.died.sum() == last.died.sum()
    # Within the first gap, survival is that of the first treatment from a uniform start.
    scenario, first = clinic("mortal"), table.groupby("patient").head(1)
    alive = [
        expm(20 * (q - np.diag(d))).sum() / 3
        for q, d in zip(scenario.generators, scenario.deaths, strict=True)
    ]
    expected = first.treatment.map(dict(zip("ab", alive, strict=True))).mean()
    assert (last.time > 20).mean() == pytest.approx(expected, abs=0.02)


class Plain(Clinic):
    def exact_action_values(self, discounting, terminal_utility):
        return None


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_the_scenarios_have_their_known_values(name, float64):
    scenario = clinic(name)
    plain = Plain(**vars(scenario))
    regimes = scenario.care, lambda state: 0, lambda state: 1, scenario.best
    for regime, known in zip(regimes, KNOWN[name], strict=True):
        arguments = regime, lsm.HalfLife(180), jax.random.key(0), 10_000
        shaped, summed = (
            np.asarray(core.rollout(each, *arguments, mean_gap=30)) for each in (scenario, plain)
        )
        assert shaped.mean() == pytest.approx(known, rel=0.015)
        assert shaped.mean() == pytest.approx(
            summed.mean(), abs=0.035 * float((shaped - summed).std())
        )


@pytest.mark.slow
def test_masking_has_its_known_values():
    regimes = list(map(Given, ["care", lambda state: 0, lambda state: 1, "best"]))
    found = returns(masking(), regimes, [lsm.HalfLife(180)], patient_keys(0, 1000))[:, 0, 0]
    known = np.array([187.0, 195.5, 182.5, 196.2]) / (1 - 0.5**7)  # They stop at seven half-lives.
    np.testing.assert_allclose(found.mean(axis=1), known, atol=2)


@pytest.mark.slow
def test_a_treatment_that_keeps_the_states_uniform_has_a_closed_form(float64):
    found = core.rollout(
        clinic("habit"), lambda state: 0, lsm.HalfLife(180), jax.random.key(0), 10_000, mean_gap=30
    )
    assert found.mean() == pytest.approx(2 / 3 * 180 / np.log(2), abs=0.03 * float(found.std()))


@pytest.fixture(scope="module")
def cohort():
    return lsm.simulate("mortal", patients=600, seed=1)


@pytest.mark.slow
def test_planning_values_life_as_the_model_does(cohort):
    visits, fit = fitted(cohort, terminal="died")
    found = lsm.analyze(visits, fit, utility="1", half_life=180, method="planning")
    start = fit.beliefs().groupby("patient").head(1).iloc[:, 2:].mean().to_numpy()
    for position, label in enumerate("ab"):
        with jax.enable_x64(True):
            living = np.asarray(fit.model.rates.full_generator(position))[:3, :3]
        exact = start @ np.linalg.solve(np.log(2) / 180 * np.eye(3) - living, np.ones(3))
        in_model = found.evaluate(label).value.estimate + found.model_check.estimate
        assert in_model == pytest.approx(exact, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["observed", "misclassified"])
def test_so_it_does_with_a_recorded_state(name, unwarned):
    reading, model = references.MULTISTATE[name]
    fit = lsm.fit(
        visits := lsm.read_visits(references.FOLDER / name / "visits.csv", **reading), **model
    )
    found = lsm.analyze(visits, fit, utility="1", half_life=3, method="planning")
    start = fit.beliefs().groupby("patient").head(1).iloc[:, 2:].mean().to_numpy()
    with jax.enable_x64(True):
        living = np.asarray(fit.model.rates.full_generator(0))[:3, :3]
    exact = start @ np.linalg.solve(np.log(2) / 3 * np.eye(3) - living, np.ones(3))
    value = found.evaluate(visits.schema.treatments[0]).value
    misfit = found.model_check.estimate  # A value leaves it out, and the model's own has it.
    assert value.estimate + misfit == pytest.approx(exact, rel=0.005)
    assert 0 < value.se < 0.05 * exact and found.optimal_value.estimate + misfit > 0.995 * exact


@pytest.mark.slow
def test_the_unit_of_time_changes_no_plan(cohort, unwarned):
    plans = [
        lsm.analyze(
            *fitted(cohort.assign(time=cohort.time / unit), terminal="died"),
            utility="quality",
            half_life=180 / unit,
            method="planning",
        )
        for unit in (1, 365.25)
    ]
    pd.testing.assert_series_equal(*(each.recommend().recommended for each in plans))
    assert plans[0].gain.estimate == pytest.approx(365.25 * plans[1].gain.estimate, rel=1e-3)


@pytest.mark.slow
def test_the_core_gives_the_table_layers_nudge_under_jit(cohort, float64, unwarned):
    visits = lsm.read_visits(cohort, measures=MEASURES, terminal="died")
    analysis = lsm.analyze(
        visits, None, utility="quality", half_life=180, policy="nudge", sticky=False
    )

    @jax.jit
    def pure(key):
        patients = core.simulate_cohort(clinic("mortal"), key, 600)
        belief, criterion = np.ones((patients.present.size, 1)), core.HalfLife(180)
        decisions = core.cohort_decisions(
            clinic("mortal"), patients, belief, criterion, nudged=True
        )
        start = core.LinearPolicy.indifferent(core.Linear(), decisions.states)
        nudge = core.Nudge.of(start, decisions.propensity, decisions.states, 4.0)
        chances = core.policy_probabilities(
            core.improve_policy(nudge, decisions).policy, decisions.states, True
        )
        return core.sandwich(decisions, chances)

    found, expected = pure(jax.random.key(1)), analysis.evaluate(analysis.regime).value
    assert found.value == pytest.approx(expected.estimate, abs=0.1 * expected.se)
    assert found.standard_error == pytest.approx(expected.se, rel=0.02)


@pytest.mark.slow
def test_a_study_takes_the_scenarios_own_criterion(tmp_path, unwarned):
    sizes = {"patients": 200, "replicates": 1, "rollout_patients": 200, "truth_patients": 200}
    found = lsm.study(
        "mortal", methods=["nudge", "plain-linear-deterministic"], out=tmp_path, **sizes
    )
    assert found.rows.error.isna().all() and set(found.rows.criterion) == {"half-life 180"}
    assert found.rows.gap_closed.between(0.2, 1.05).all()
    with pytest.raises(lsm.InputError, match="no meaning with a terminal event"):
        lsm.study("mortal", criteria=lsm.Average(), out=tmp_path / "other", **sizes)


def test_deaths_that_pass_for_dropout_are_a_warning(cohort, unwarned):
    def warned(table):
        visits = lsm.read_visits(table, measures=MEASURES)
        found = lsm.analyze(visits, None, utility="quality", half_life=180, regimes={"a": "a"})
        return any("--terminal" in each for each in found.warnings)

    assert warned(cohort.dropna())
    habit, rng = lsm.simulate("habit", patients=600), np.random.default_rng(0)
    assert not warned(habit[habit.time < rng.exponential(300, 601)[habit.patient]])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["vlearning", "planning"])
def test_the_command_reports_survival_and_the_nudge(cohort, tmp_path, monkeypatch, capsys, method):
    def run(command):
        monkeypatch.setattr("sys.argv", ["lsm", *command.split()])
        with pytest.raises(SystemExit, match=r"^0$"):
            main()
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    cohort.rename(columns={"time": "day"}).to_csv("visits.csv", index=False)
    run(
        "analyze visits.csv --time day --measure quality --measure test:bernoulli --states 3 "
        "--lags 0 --transitions adjacent --terminal died --utility quality --half-life 180 "
        f"--policy nudge --odds 8 --method {method} --out found"
    )
    summary, page = json.loads((tmp_path / "found/summary.json").read_text()), "found/report.html"
    assert 0 < summary["gain"]["lower"] < 137 - 123.5
    assert summary["nudge"]["gain_by_odds"][3]["estimate"] == pytest.approx(
        summary["gain"]["estimate"]
    )
    for words in ("discounted days", "Survival and quality", "Who is nudged"):
        assert words in (tmp_path / page).read_text()
    assert len(run("recommend found visits.csv").splitlines()) == 1 + cohort.quality.count()
