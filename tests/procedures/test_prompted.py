"""Visits that illness prompts, on patients simulated jump by jump with NumPy alone."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import lsm

MOVES, PROMPTS, END = {"a": (0.1, 0.1), "b": (0.1, 0.4)}, (0.02, 0.6), 30


def patient(rng, number):
    time, due, state, rows, urgent = 0.0, 0.0, rng.integers(2), [], 0
    while time < END:
        treatment = rng.choice(["a", "b"])
        rows.append((number, time, treatment, rng.normal(1 - state, 0.4), urgent))
        due += (not urgent) * rng.uniform(4, 8)
        while True:
            move, prompt = rng.exponential(1 / np.array([MOVES[treatment][state], PROMPTS[state]]))
            if (urgent := time + prompt < min(time + move, due)) or time + move > due:
                time = time + prompt if urgent else due
                break
            time, state = time + move, 1 - state
    return [*rows, (number, END, None, None, None)]


def simulated(patients, seed=0):
    rng = np.random.default_rng(seed)
    rows = [row for number in range(patients) for row in patient(rng, number)]
    return pd.DataFrame(rows, columns=["patient", "time", "treatment", "x", "urgent"])


TABLE = simulated(300)


def read(table=TABLE, **options):
    return lsm.read_visits(table, measures=["x"], prompted="urgent", **options)


@pytest.fixture(scope="module")
def fitted():
    return lsm.fit(read(), 2, lags=0, restarts=2)


def errors(fit):
    """In standard errors. The fit's first state is the ill one."""
    rows = fit.summary().query("parameter in ('visit_rate', 'rate')")
    true = [*PROMPTS[::-1], *MOVES["a"][::-1], *MOVES["b"][::-1]]
    return ((rows.estimate - true) / rows.se).abs()


def test_the_rates_are_recovered(fitted):
    assert errors(fitted).max() < 3 and not fitted.warnings


def test_silence_is_evidence_of_health(fitted):
    history = TABLE[TABLE.patient == 0].head(1).assign(x=0.3, treatment="a")
    rates = fitted.summary().query("parameter in ('visit_rate', 'rate')").estimate.to_numpy()
    generator = np.array([[-rates[2], rates[2]], [rates[3], -rates[3]]])
    expected = fitted.joint_beliefs(history)[0, 0] @ expm(5 * (generator - np.diag(rates[:2])))
    silent = fitted.forecast(history, 0.0, silence=5, treatment="a").estimate
    np.testing.assert_allclose(silent, expected / expected.sum())
    assert silent[1] > 0.2 + fitted.forecast(history, 5.0, treatment="a").estimate[1]


def test_residuals_and_prevalence_allow_for_who_comes_in(fitted):
    residuals = fitted.residuals().x.groupby(fitted.visits.prompted_rows())
    assert residuals.mean().abs().max() < 0.08 and (residuals.std() - 1).abs().max() < 0.08
    shares = fitted.prevalence([10.0, 20.0])
    np.testing.assert_allclose(shares.estimate, shares.observed, atol=0.06)


def test_follow_up_with_no_end_is_a_warning():
    with pytest.warns(lsm.ResultWarning, match=r"Follow-up ends at a visit for 300 patients"):
        lsm.fit(read(TABLE.dropna()), 2, lags=0, restarts=2)
    ended = read(TABLE.dropna().assign(end=END), end_time="end")
    assert list(ended.event_codes()) == list(read().event_codes())


@pytest.mark.parametrize(
    ("cell", "message"), [(None, "write 1 if illness prompted"), (2, "neither yes nor no")]
)
def test_a_bad_mark_names_its_row(cell, message):
    table = TABLE.copy()
    table.loc[2, "urgent"] = cell
    with pytest.raises(lsm.InputError, match=message):
        read(table)


def test_a_mark_that_is_never_set_is_refused():
    with pytest.raises(lsm.InputError, match="marks no visit"):
        lsm.fit(read(TABLE.assign(urgent=0)), 2)


@pytest.mark.slow
def test_patients_simulated_from_the_fit_have_its_rates(fitted):
    again = lsm.fit(read(lsm.simulate(fitted, patients=8000)), 2, lags=0, restarts=2)
    ours, theirs = again.summary(), fitted.summary()
    assert ((ours.estimate - theirs.estimate) / ours.se).abs().max() < 3.5 and not again.warnings


@pytest.mark.slow
def test_planning_and_weighting_agree_with_patients_who_always_get_b(fitted, monkeypatch, unwarned):
    found = lsm.analyze(read(), fitted, utility="x", half_life=3, method="planning")
    assert (found.recommend().recommended == "b").mean() > 0.9
    monkeypatch.setitem(MOVES, "a", MOVES["b"])
    table, rate = simulated(6000, 1), np.log(2) / 3
    weight = np.exp(-rate * table.time)
    true = (table.x * (weight - weight.shift(-1)) / rate).sum() / 6000
    for estimator in ("model", "weighted"):
        value = found.evaluate("b", estimator=estimator).value
        assert abs(value.estimate - true) < 3 * value.se < 0.4


def test_a_criterion_that_counts_visits_is_a_warning():
    with pytest.warns(lsm.ResultWarning, match="This criterion counts visits"):
        lsm.analyze(read(), None, utility="x", criterion=lsm.Discounted(0.5), regimes={"b": "b"})
