"""Each check fails where its assumption does, and passes where it holds."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import lsm
from lsm.api.fitting import plan_fit
from lsm.core.estimation.information import Information
from lsm.core.parameters import from_vector, to_vector
from lsm.procedures.analysis import rival
from lsm.procedures.inference.check import Check, holm
from lsm.procedures.inference.intervals import Estimate
from lsm.procedures.latent import tuning
from lsm.procedures.latent.care import care_warnings
from lsm.procedures.latent.starts import starting_models
from lsm.procedures.results.record import gather
from tests import cohorts

pytestmark = pytest.mark.usefixtures("unwarned")
NAMES = {"care_sees_state", "treatment_shift", "memory", "families", "visit_times", "dropout"}
CLINIC = {"lags": 0, "transitions": "adjacent", "restarts": 2}
GOAL = {"utility": "quality", "half_life": 180}


def statuses(result):
    return result.checks().set_index("name").status


def failures(result):
    return list(result.checks().query("status == 'failed'").name)


def test_holm_steps_down_and_stops():
    assert list(holm([0.004, 0.5, 0.002])) == [True, False, True]
    assert list(holm([0.004, 0.004, 0.009])) == [False] * 3


@pytest.mark.parametrize(
    ("change", "matters"),
    [(-0.5, "little"), (2, "estimate"), (-2, "estimate"), (-5, "conclusion"), (None, "unknown")],
)
def test_a_failure_is_weighed_against_the_gain(change, matters):
    assert Check("memory", "failed", "").weighed(change, Estimate(10, 8, 12, 1)).matters == matters


def observed(lag=0.0, unrecorded=0.0, once=False, wrong=False, **options):
    """With no latent state. The marker follows a trait that may also drive care."""
    rng, shape = np.random.default_rng(0), (400, 8)
    trait, x, given, chance = rng.normal(size=400), *np.zeros((3, *shape))
    x[:, 0] = rng.normal(size=400)
    for at in range(8):
        second = special.expit((0.8 * x[:, at] + unrecorded * trait) * (not once))
        given[:, at] = given[:, 0] if once and at else rng.random(400) < second
        chance[:, at] = 0.5 if wrong else np.where(given[:, at], second, 1 - second)
        if at < 7:
            mean = np.tanh(2 * x[:, at]) / 2 + lag * x[:, max(at - 1, 0)] + given[:, at] / 2
            x[:, at + 1] = mean + rng.normal(size=400)
    columns = dict(zip(("patient", "time"), np.indices(shape), strict=True))
    columns |= {"treatment": given.astype(int), "x": x, "chance": chance}
    columns["marker"] = trait[:, None] + rng.normal(size=shape)
    visits = lsm.read_visits(
        pd.DataFrame({k: v.ravel() for k, v in columns.items()}), measures=["x"]
    )
    goal = {"utility": "next.x", "criterion": lsm.Discounted(0.7), "regimes": {"always": 1}}
    return lsm.analyze(visits, None, **goal | options)


def test_sound_data_pass_and_what_needs_a_latent_model_is_untested():
    found = statuses(result := observed(negative_control="marker"))
    assert set(found.index) == NAMES | {"overlap", "balance", "negative_control"}
    assert set(found[found == "untested"].index) == {
        "care_sees_state",
        "treatment_shift",
        "families",
    }
    assert "failed" not in set(found) and not result.warnings


def test_memory_beyond_the_state_is_found_and_moves_the_gain_the_right_way():
    result = observed(lag=0.4)
    first = result.checks().iloc[0]
    assert (first["name"], first.status) == ("memory", "failed") and first.change > 0
    assert [each.figures["check"] for each in result.findings] == ["memory"]
    assert "latent model" in result.warnings[0]


def test_known_propensities_settle_care_and_wrong_ones_fail_balance():
    right = observed(propensity="chance").checks().set_index("name")
    assert "known" in right.finding.care_sees_state and "failed" not in set(right.status)
    wrong = observed(propensity="chance", wrong=True).checks().iloc[0]
    assert (wrong["name"], wrong.status) == ("balance", "failed") and "'x'" in wrong.finding


def test_a_trial_that_randomised_once_is_recognised():
    found = observed(once=True).checks().set_index("name")
    assert found.status.care_sees_state == "passed" == found.status.balance
    assert "randomised once" in found.finding.care_sees_state


def test_a_negative_control_shows_an_unrecorded_cause(tmp_path):
    result = observed(unrecorded=1.0, negative_control="marker")
    assert "negative_control" in failures(result)
    result.save(tmp_path / "saved.lsm")
    pd.testing.assert_frame_equal(lsm.load(tmp_path / "saved.lsm").checks(), result.checks())
    estimate = next(each.estimate for each in result._checks if each.estimate)
    assert estimate.lower > 0.2  # Those who get treatment 1 have more of the trait.


@pytest.mark.parametrize(("column", "cause"), [("x", "part of the utility"), ("y", "no column")])
def test_a_control_that_cannot_be_one_is_refused(column, cause):
    with pytest.raises(lsm.InputError, match=cause):
        observed(negative_control=column)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "family", "better"),
    [
        (
            lambda rng, state: rng.negative_binomial(2, 2 / (4 + 12 * state)),
            "poisson",
            "negbinomial",
        ),
        (lambda rng, state: 8 * state + rng.standard_t(3), "gaussian", "student"),
        (lambda rng, state: np.exp(2 * state + rng.normal(0, 0.5)), "gaussian", "lognormal"),
    ],
)
def test_the_family_that_is_named_passes(draw, family, better):
    def measure(state, rng):
        return {"x": rng.normal(3 * state), "y": draw(rng, state)}

    table = cohorts.follow(lambda a, z: cohorts.RATES[a], measure, list(cohorts.RATES), 200, 15, 1)
    wrong, right = (
        lsm.fit(lsm.read_visits(table, measures=["x", f"y:{each}"]), 2, lags=0, restarts=2)
        for each in (family, better)
    )
    found = wrong.checks().set_index("name")
    assert found.status.families == "failed" and f"'y:{better}'" in found.remedy.families
    assert not failures(right)


def clinic(scenario, patients=1000):
    table = lsm.simulate(scenario, patients=patients, seed=5)
    return lsm.read_visits(table, measures=["quality", "test:bernoulli"])


@pytest.mark.slow
def test_a_drug_that_does_nothing_is_not_advised_in_silence():
    visits = clinic("indication-null")
    result = lsm.analyze(visits, lsm.fit(visits, 3, **CLINIC), **GOAL)
    first = result.checks().iloc[0]
    assert result.gain.lower > 15 and (first["name"], first.matters) == (
        "care_sees_state",
        "conclusion",
    )
    assert abs(result.gain.estimate + first.change) < 15
    assert "--care-sees-state" in result.warnings[0]
    traced = result.sensitivity(lasting=[1 / 20, 20]).table.query("cause == 'lasting'")
    usual, true = traced.iloc[1], traced.iloc[2]  # The truth is exp(3), and no gain.
    assert usual.least_gain == pytest.approx(result.gain.estimate, abs=0.2)
    assert abs(true.least_gain) < 10 and true.log_likelihood == traced.log_likelihood.max()
    summary = json.loads(json.dumps(gather(result).summary()))
    assert (
        summary["checks"][0]["status"] == "failed" and "do not change care" in summary["answer"][-1]
    )


@pytest.mark.slow
def test_a_model_of_care_finds_what_it_saw_and_the_true_gain(tmp_path, monkeypatch):
    monkeypatch.setattr(rival, "_larger", lambda fit: None)  # A fourth state is most of the time.
    visits = clinic("indication")
    fit = lsm.fit(visits, 3, care_sees_state=True, **CLINIC)
    ratios = fit.summary().query("parameter == 'care_odds_ratio'")
    truth = np.exp([-1.5, -3])  # State 1 has the lowest quality.
    assert ((ratios.lower < truth) & (truth < ratios.upper)).all() and not fit.warnings
    lsm.analyze(visits, fit, **GOAL).save(tmp_path / "saved.lsm")
    result = lsm.load(tmp_path / "saved.lsm")
    assert (result.settings.method, result.settings.estimator) == ("planning", "model")
    assert result.model_check.lower < 0 < result.model_check.upper and not failures(result)
    always = result.evaluate("b").gain
    assert always.lower < 196.8 - 185.6 < always.upper
    assert "care_odds_ratio" in str(result.parameters()) and gather(result).summary()["checks"]

    # To a regime the treatments are no evidence, though they are to the fit.
    advised = result.recommend().filter(like="belief_").to_numpy()
    with jax.enable_x64(True):
        plain = lsm.core.filter_beliefs(fit.model.without_care(), fit.panel)[: len(visits)]
    np.testing.assert_allclose(advised, plain, atol=1e-12)
    assert abs(fit.beliefs().filter(like="belief_").to_numpy() - advised).max() > 0.1
    for refused in (lambda: result.revalue("weighted"), lambda: result.nudge("b")):
        with pytest.raises(lsm.InputError, match="weights are not valid"):
            refused()

    # Patients simulated from the fit have care that sees their state.
    again = lsm.read_visits(
        lsm.simulate(fit, patients=1000), measures=["quality", "test:bernoulli"]
    )
    assert failures(lsm.fit(again, 3, **CLINIC))[0] == "care_sees_state"


@pytest.mark.slow
def test_a_shift_is_not_taken_for_care_when_both_are_allowed():
    visits = clinic("masking", 600)
    assert failures(lsm.fit(visits, 3, **CLINIC))[0] == "treatment_shift"
    fit = lsm.fit(visits, 3, care_sees_state=True, treatment_shift=True, **CLINIC)
    found = fit.summary()
    ratios, shift = (
        found[found.parameter == "care_odds_ratio"],
        found.query("of == 'quality' and by == 'b'"),
    )
    assert ((ratios.lower < 1) & (ratios.upper > 1)).all()
    assert shift.lower.item() < 0.25 < shift.upper.item()


@pytest.mark.parametrize(("correlation", "widening"), [(0.0, []), (0.8, []), (0.96, [1 / 0.28])])
def test_care_that_a_shift_can_mimic_warns(visits, float64, correlation, widening):
    structure = plan_fit(visits, states=2, care_sees_state=True, treatment_shift=True)[0]
    model = next(starting_models(visits, structure.panel(visits), structure, 0))
    count = len(to_vector(model))
    places = from_vector(model, np.arange(count, dtype=float))
    pair = to_vector([places.care.by_state, places.emissions[0].shift.common]).astype(int)
    observed = np.eye(count)
    observed[pair, pair[::-1]] = correlation
    found = care_warnings(model, Information(np.zeros((1, count)), 1e4 * observed))
    assert [each.code for each in found] == ["care-or-shift"] * len(widening)
    assert [each.figures["widening"] for each in found] == pytest.approx(widening)


@pytest.mark.slow
def test_few_patients_cannot_say_what_care_sees():
    fit = lsm.fit(clinic("indication-null", 12), 3, care_sees_state=True, **CLINIC)
    assert "care-unidentified" in [each.code for each in fit.warnings]


@pytest.mark.slow
def test_a_refit_for_a_lasting_cause_that_is_cut_short_warns(analysis, monkeypatch):
    def codes():
        return [each.code for each in analysis.sensitivity(lasting=[5]).warnings]

    assert "lasting-unconverged" not in codes()
    monkeypatch.setattr(tuning, "NEARBY", (2, 0.1))
    assert "lasting-unconverged" in codes()


def test_what_has_no_hidden_state_or_choice_is_refused():
    table = cohorts.two_states().assign(stage=lambda rows: 1 + (rows.x > 0))
    with pytest.raises(lsm.InputError, match="seen exactly"):
        lsm.fit(lsm.read_visits(table, measures=["stage:state"]), 2, care_sees_state=True)
    with pytest.raises(lsm.InputError, match="two or more treatments"):
        lsm.fit(lsm.read_visits(table.assign(treatment=1), measures=["x"]), 2, care_sees_state=True)
