"""Competing events with their own values, and users' criteria, against exact solutions."""

from dataclasses import dataclass
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate
from scipy.linalg import expm

import lsm
from lsm.api.analyzing import make_settings
from lsm.core.simulate.gap import GapRates
from lsm.procedures.analysis.diagnostics import design_warnings
from lsm.procedures.analysis.learning import prepare
from tests import mortal

pytestmark = pytest.mark.usefixtures("unwarned")
INPUTS, HALF = Path(__file__).with_name("inputs"), lsm.HalfLife(10)
# The treatment that suits the state ends at home, and the other in death.
HOME, CARE = np.eye(2), mortal.care()[0]
HOME_ONLY = {"home": 1, "died": 0}


def codes(result):
    return [each.code for each in result.warnings]


@pytest.fixture(scope="module")
def visits():
    frame = mortal.table()
    first = frame.groupby("patient")[["s", "treatment"]].transform("first")
    label = np.where(first.s == first.treatment, "home", "died")
    return mortal.read(frame.assign(died=np.where(frame.died, label, None)))


def chance_of_home(policy, criterion):
    return mortal.value(policy, criterion, lambda s, later: 0, end=HOME)


@pytest.mark.parametrize("criterion", [HALF, lsm.Discounted(0.8)], ids=str)
def test_values_of_one_and_zero_give_the_discounted_chance_of_the_good_ending(visits, criterion):
    found = lsm.analyze(visits, None, utility="0", criterion=criterion, terminal_utility=HOME_ONLY)
    exact = {"care": chance_of_home(CARE, criterion), "regime": chance_of_home(HOME, criterion)}
    assert found.observed_value.estimate == pytest.approx(exact["care"], abs=1e-6)
    assert found.value.estimate == pytest.approx(exact["regime"], abs=1e-6)
    assert "events-share-value" not in codes(found)
    parts = found.breakdown().set_index(["part", "of"]).estimate
    for name, policy in {"care": CARE, "regime": HOME}.items():
        died = mortal.value(policy, criterion, lambda s, later: 0, end=1 - HOME)
        assert [parts["home", name], parts["died", name]] == pytest.approx(
            [exact[name], died], abs=1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"policy": "stochastic"}, {"policy": "nudge"}, {"estimator": "doubly-robust"}]
)
def test_every_policy_and_estimator_values_each_ending(visits, options):
    goal = {"utility": "0", "criterion": lsm.HalfLife(10, terminal_utility=HOME_ONLY)}
    found = lsm.analyze(visits, None, **goal, **options)
    new = pd.DataFrame({"patient": [1, 2], "time": 0, "s": [0, 1]})
    policy = found.recommend(new).filter(like="probability").to_numpy()
    own = found.evaluate(found.regime).value
    assert own.estimate == pytest.approx(chance_of_home(policy, HALF), abs=0.2 * own.se)
    assert found.gain.lower > 0


@pytest.mark.parametrize(
    ("given", "values", "warned"),
    [
        (None, [0, 0], True),
        (0, [0, 0], False),
        ({"Home": 2}, [0, 2], False),
        ({"home": 2, None: -1}, [-1, 2], False),
    ],
)
def test_events_that_share_a_value_unasked_are_a_warning(visits, given, values, warned):
    options = {"terminal_utility": given, "regimes": {"one": 1}}
    found = lsm.analyze(visits, None, utility="quality", criterion=HALF, **options)
    assert ("events-share-value" in codes(found)) == warned
    assert not warned or "--terminal-utility" in found.warnings[0]
    end = values[0] + HOME * (values[1] - values[0])
    assert found.observed_value.estimate == pytest.approx(mortal.value(CARE, HALF, end=end))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terminal_utility": {"hom": 1}}, "no event. Did you mean 'home'"),
        ({"terminal_utility": {"home": 1, "HOME": 2}}, "twice"),
        ({"terminal_utility": {"home": "much"}}, "finite number"),
        ({"terminal_utility": 1, "criterion": lsm.HalfLife(1, terminal_utility=2)}, "once"),
    ],
)
def test_refusals(visits, options, message):
    with pytest.raises(lsm.InputError, match=message):
        lsm.analyze(visits, None, **{"utility": "quality", "criterion": HALF} | options)


@dataclass(frozen=True)
class Fading(lsm.Criterion):
    """A visit's utility holds for a limited time, and both visits and time are discounted."""

    longest: float
    discount, rate = 0.9, 0.1

    def worth(self, gap):
        return jnp.minimum(gap, self.longest)


def test_a_users_criterion_has_its_exact_value(visits, tmp_path):
    own = Fading(3.0, terminal_utility=HOME_ONLY)
    found = lsm.analyze(visits, None, utility="quality", criterion=own, regimes={"one": 1})
    assert found.value.estimate == pytest.approx(mortal.value([[0, 1]] * 2, own, end=HOME))
    found.save(tmp_path / "own.lsm")
    again = lsm.load(tmp_path / "own.lsm", custom={"Fading": Fading})
    assert again.evaluate(0).value.estimate == pytest.approx(
        mortal.value([[1, 0]] * 2, own, end=HOME)
    )


def test_planning_integrates_a_users_worth_over_the_time_of_the_event(float64):
    generator, exits = np.array([[-0.3, 0.3], [0.2, -0.2]]), np.array([[0.1, 0.0], [0.2, 0.4]])
    found = GapRates(generator[None], exits[None]).passages(
        Fading(3.0).discounting, np.array([5.0])
    )

    def living(time):
        return expm((generator - np.diag(exits.sum(axis=1))) * time)

    alive = integrate.quad_vec(lambda t: living(t).sum(axis=1), 0, 3)[0]
    ended = integrate.quad_vec(lambda t: 0.9 * np.exp(-0.1 * t) * living(t) @ exits, 0, 5)[0]
    np.testing.assert_allclose(found.alive[0], alive, rtol=2e-3)
    np.testing.assert_allclose(found.ended[0], ended, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["vlearning", "planning"])
def test_the_drug_on_which_fewer_die_is_advised_once_going_home_counts(method):
    options = {"measures": ["map"], "terminal": "outcome", "end_time": "end"}
    stays = lsm.read_visits(INPUTS / "discharge.csv", **options)
    fit, goal = lsm.fit(stays, 2, lags=0, restarts=1), {"half_life": 72, "method": method}
    alike = lsm.analyze(stays, fit, utility="1", **goal)
    assert alike.warnings[0].code == "events-share-value"
    quality = alike.breakdown().query("part == 'quality'")[["estimate", "lower", "upper"]]
    assert quality.to_numpy().tolist() == [[1] * 3, [1] * 3, [0] * 3]

    found = lsm.analyze(stays, fit, utility="0", terminal_utility={"discharged": 1}, **goal)
    assert (found.recommend().recommended == "a").mean() > 0.95 and found.gain.lower > 0
    # Always `a`, from the generating rates.
    moves, home = np.array([[-0.0305, 0.005], [0.025, -0.030]]), np.array([0.025, 0.001])
    truth = np.linalg.solve(np.log(2) / 72 * np.eye(2) - moves, home).mean()
    assert found.value.lower < truth < found.value.upper


@pytest.mark.slow
def test_planning_finds_no_gain_in_a_drug_that_does_nothing():
    options = {"measures": ["marker"], "terminal": "died", "end_time": "end"}
    trial = lsm.read_visits(INPUTS / "null_trial.csv", **options)
    fit = lsm.fit(trial, 2, lags=0, restarts=1)
    found = lsm.analyze(trial, fit, utility="1", half_life=5, method="planning")
    drug, placebo = (found.evaluate(arm).gain.estimate for arm in ("drug", "placebo"))
    assert abs(drug + placebo) < 0.02 and abs(drug) < 0.05
    assert found.model_check.lower > 0 and "model-misvalues-care" in codes(found)


def test_one_visit_and_a_survival_time_are_refused_and_nearly_so_is_a_warning(float64):
    table = pd.read_csv(INPUTS / "one_visit_each.csv")

    def read(frame):
        return lsm.read_visits(frame, measures=["quality"], terminal="died")

    with pytest.raises(lsm.InputError, match="No patient has a second visit"):
        lsm.analyze(read(table), None, utility="quality", half_life=180)
    # A fifth survive, and would be in no transition.
    again = read(pd.concat([table, table.head(1).assign(time=1.0)], ignore_index=True))
    problem = prepare(again, None, make_settings(utility="quality", half_life=180))
    (found,) = design_warnings(problem)
    assert found.code == "survivors-unseen"
    assert found.figures["share"] == pytest.approx(16 / 81)


def test_death_as_an_ordinary_state_is_refused_with_the_flag():
    path = INPUTS.parents[1] / "latent/inputs/absorbing_death.csv"
    staged = lsm.read_visits(path, measures=["stage:state"])
    with pytest.raises(lsm.InputError, match='--terminal "stage == 3"'):
        lsm.analyze(staged, None, utility="quality", half_life=24)
