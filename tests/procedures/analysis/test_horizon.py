"""Horizons, costs and events within a gap, against backward induction and simulated truth."""

from dataclasses import fields, replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import lsm
from lsm import core
from lsm.api.analyzing import make_settings
from lsm.core.bellman.rewards import Payoff, reward
from lsm.core.panel.layout import Layout
from lsm.core.planning.gaps import Departure, Timetable
from lsm.core.simulate.gap import GapRates
from lsm.core.simulate.step import Tracker
from lsm.procedures.analysis.diagnostics import design_warnings
from lsm.procedures.analysis.estimators import estimator_of
from lsm.procedures.analysis.learning import prepare
from lsm.procedures.analysis.simulation import Simulation
from lsm.procedures.results.repeat import python_code
from lsm.procedures.results.words import value_meaning
from lsm.studies.clinic import Clinic, clinic

# Well, ill and dead. The drug cures and harms a little, and its cost is repaid only in time.
TREATMENTS, T, COST, DEATH = ("drug", "rest"), 4, 0.85, -1.0
RATES = np.array(
    [
        [[0, 0.15, 0.05], [1.8, 0, 0.12], [0, 0, 0]],
        [[0, 0.15, 0.03], [0.05, 0, 0.12], [0, 0, 0]],
    ]
)
GENERATORS = RATES - RATES.sum(axis=2, keepdims=True) * np.eye(3)
MOVES = np.array([expm(each) for each in GENERATORS])
PER_VISIT = {
    "utility": "next.s == 0",
    "criterion": lsm.Discounted(1),
    "horizon": T,
    "cost": {"drug": COST},
    "terminal_utility": DEATH,
}


def chain(patients=4000, last=T):
    """Visits at whole times, with treatments at random. A death is found at the next one."""
    rng, rows = np.random.default_rng(0), []
    who, state = np.arange(patients), np.arange(patients) % 2
    for time in range(last + 1):
        given, dead = rng.integers(2, size=len(who)), state == 2
        treatment = np.where(dead | (time == last), None, np.array(TREATMENTS)[given])
        row = {"treatment": treatment, "s": np.where(dead, np.nan, state), "died": 1 * dead}
        rows.append(pd.DataFrame({"patient": who, "time": time, **row}))
        drawn = (MOVES[given, state].cumsum(axis=1) < rng.random((len(who), 1))).sum(axis=1)
        who, state = who[~dead], drawn[~dead]
    return pd.concat(rows).sort_values(["patient", "time"], ignore_index=True)


def read(table, measure="s:bernoulli", event_times="interval"):
    return lsm.read_visits(table, measures=[measure], terminal="died", event_times=event_times)


def induction(combine, horizon=T):
    """The value at the start, and for each time left from 1, treatments x states of values."""
    rewards = MOVES[:, :2, 0] + DEATH * MOVES[:, :2, 2] - np.array([[COST], [0]])
    values, tables = np.zeros(2), []
    for _ in range(horizon):
        tables.append(rewards + MOVES[:, :2, :2] @ values)
        values = combine(tables[-1], axis=0)
    return values.mean(), np.array(tables)


def time_alive(horizon, half_life=np.inf):
    """Under current care."""
    chances, total = np.array([0.5, 0.5, 0]), 0.0
    for start in range(int(np.ceil(horizon))):

        def alive(t, chances=chances, start=start):
            each = [(chances @ expm(q * t))[:2].sum() for q in GENERATORS]
            return np.mean(each) * 0.5 ** ((start + t) / half_life)

        total += quad(alive, 0, min(1, horizon - start))[0]
        chances = chances @ MOVES.mean(axis=0)
    return total


def assert_near(found, truth, rounding=0.0):
    assert found.estimate == pytest.approx(truth, abs=3 * found.se + rounding)


def codes(analysis):
    return [each.code for each in analysis.findings]


def assert_solves_the_chain(analysis):
    best, tables = induction(np.max)
    wanted = tables.argmax(axis=1)
    assert wanted[:, 1].tolist() == [1, 0, 0, 0]  # The ill get the drug, but not at the last.
    advice, table = analysis.recommend(), analysis.visits.table.query("died == 0")
    before = (table.time < T).to_numpy()
    expected = wanted[T - 1 - table.time[before].astype(int), table.s[before].astype(int)]
    assert (advice.recommended[before] == np.array(TREATMENTS)[expected]).all()
    assert_near(analysis.value, best)
    assert_near(analysis.observed_value, induction(np.mean)[0])
    assert_near(analysis.evaluate("drug").value, induction(lambda q, axis: q[0])[0])
    assert codes(analysis) == []


@pytest.fixture(scope="module")
def learned():
    return lsm.analyze(read(chain()), None, **PER_VISIT)


def test_vlearning_finds_what_backward_induction_does(learned):
    assert_solves_the_chain(learned)


def test_current_care_is_the_mean_total_and_survival_has_no_cost(learned):
    table = chain()
    later = table[table.time > 0]
    total = (later.s == 0).sum() + DEATH * later.died.sum() - COST * sum(table.treatment == "drug")
    assert learned.observed_value.estimate == pytest.approx(total / 4000, abs=1e-5)
    parts = learned.breakdown().set_index(["part", "of"]).estimate
    assert parts["survival", "care"] == pytest.approx(len(later) / 4000, abs=1e-5)
    assert parts["died", "care"] == pytest.approx(later.died.sum() / 4000, abs=1e-5)


def test_saved_advice_counts_down_from_the_first_visit(learned, tmp_path):
    learned.save(tmp_path / "result.lsm")
    loaded = lsm.load(tmp_path / "result.lsm")
    ill = pd.DataFrame(
        {"patient": 1, "time": 100 + np.arange(6), "treatment": "rest", "s": 1, "died": 0}
    )
    with pytest.warns(lsm.ResultWarning, match="2 visits come 4 or more after"):
        assert loaded.recommend(ill).recommended.tolist() == ["drug"] * 3 + ["rest"] * 3
    code = python_code(loaded)
    assert "lsm.Discounted(1, horizon=4, cost={'drug': 0.85})" in code
    assert "event_times='interval'" in code
    assert "first 4" in value_meaning(loaded) and "0.85 for “drug”" in value_meaning(loaded)


@pytest.mark.slow
def test_the_tree_asks_for_the_time_left_and_the_doubly_robust_value_agrees(learned):
    tree = learned.tree()
    assert "time left >" in tree.text() and tree.agreement == 1
    assert_near(learned.revalue("doubly-robust").value, induction(np.max)[0])


@pytest.mark.slow
def test_planning_finds_what_backward_induction_does(monkeypatch):
    visits = read(chain(), "s:state")
    fit = lsm.fit(visits, 2, restarts=1)
    utility = {"utility": "next.belief[1]", "method": "planning"}
    assert_solves_the_chain(analysis := lsm.analyze(visits, fit, **PER_VISIT | utility))

    # As with many states: no products in the basis, and the next state is sampled.
    monkeypatch.setattr("lsm.core.planning.solver._SAMPLED_STATES", 1)
    with jax.enable_x64():
        simulation = Simulation(problem := analysis._problem)
        simulation.basis = replace(simulation.basis, lean=True)
        plan, converged = simulation.plan(fit.model, 0.0, 0)
    assert (
        converged and (problem.probabilities(plan) == problem.probabilities(analysis.regime)).all()
    )


def care_alone(visits, **options):
    with jax.enable_x64():
        problem = prepare(visits, None, make_settings(**options))
        return estimator_of(problem).care().interval(0.95), problem


@pytest.mark.parametrize("half_life", [None, 2.0])
def test_a_death_found_at_a_visit_came_before_it(half_life):
    options = {"utility": "1", "horizon": 3.5, "half_life": half_life}
    table, truth = chain(), time_alive(3.5, half_life or np.inf)
    found, problem = care_alone(read(table), **options)
    assert_near(found, truth)
    # Such a death cuts no gap short, so every gap has the same weight in the schedule.
    assert set(problem.endings.schedule_weights()) == {0, 1}
    assert care_alone(read(table, event_times="exact"), **options)[0].lower > truth


def test_a_horizon_beyond_follow_up_is_projected_with_a_warning():
    found, problem = care_alone(read(chain()), **PER_VISIT | {"horizon": 9})
    assert_near(found, induction(np.mean, 9)[0])
    assert found.se < 0.1 * found.estimate
    assert [each.code for each in design_warnings(problem)] == ["few-reach-horizon"]


@pytest.mark.slow
def test_a_cost_is_a_rate_where_the_utility_is():
    visits, options = read(chain()), {"horizon": 3.5}
    written = care_alone(visits, utility="1 - s - 0.3 * (treatment == 'drug')", **options)[0]
    found = care_alone(visits, utility="1 - s", cost={"drug": 0.3}, **options)[0]
    assert found.estimate == pytest.approx(written.estimate)


def test_rounding_does_not_add_a_decision_or_lose_an_event():
    with jax.enable_x64():
        discounting = lsm.Discounted(1, horizon=0.8).discounting
        left = discounting.time_left(np.cumsum([0] + [0.1] * 8))  # The last is just short of 0.8.
        found = reward(
            discounting, Payoff(event=10.0), np.ones(9), np.full(9, 0.1), 0 * np.arange(9), left
        )
    assert found.tolist() == [11] * 8 + [0]


def test_the_time_alive_in_a_gap_is_the_integral_of_survival():
    living = GENERATORS[0, :2, :2]
    with jax.enable_x64():
        rates = GapRates((living + np.diag(RATES[0, :2, 2]))[None], RATES[None, 0, :2, 2:])
        found = jax.jit(GapRates.passages)(rates, lsm.Horizon(365).discounting, np.array([3.0]))
    expected = np.linalg.solve(living, expm(3 * living) - np.eye(2)).sum(axis=1)
    np.testing.assert_allclose(found.alive[0], expected, rtol=1e-9)


@pytest.mark.parametrize("prompts", [None, np.array([1e-9, 1e-9])], ids=["scheduled", "prompted"])
def test_planning_stops_a_gap_at_the_horizon(prompts):
    """The visit is due after 3, and the horizon after 1.3."""
    prompted = None if prompts is None else np.zeros(1, bool)
    protocol = core.Protocol(
        treatments=TREATMENTS,
        measures=["x"],
        states=2,
        most_visits=2,
        terminal="died",
        prompted=None if prompts is None else "urgent",
    )
    timetable = Timetable(np.linspace(0.05, 3, 60), np.array([59]), np.ones(1), prompted)
    start, living = np.array([0.3, 0.7]), GENERATORS[0, :2, :2]
    with jax.enable_x64():
        rates = core.Rates.from_matrices(RATES[:, :2, :2], RATES[:, :2, 2:], prompts)
        measure = core.Gaussian.from_parameters(np.zeros((2, 1)), np.ones((2, 1, 1)))
        model = core.LatentModel.from_parameters(start, rates, [measure])
        tracker = Tracker.create(model, protocol.schema.variables, Layout.of(protocol.schema))

        @jax.jit
        def course(at, gap):
            gaps = timetable.gaps(tracker, lsm.Horizon(9).discounting, 1.0)
            return gaps.course(at, start, gap)[0]

        at = Departure(np.array(0), np.zeros(2), np.array(0.0), np.array(1.3))
        kernel, alive, ended = jax.tree.map(np.asarray, course(at, np.array(59)))
    lived = start @ np.linalg.solve(living, expm(1.3 * living) - np.eye(2))
    expected = lived.sum(), lived @ RATES[0, :2, 2], (start @ expm(3 * living)).sum()
    found = start @ alive, start @ ended[:, 0], (start @ kernel).sum()
    np.testing.assert_allclose(found, expected, rtol=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": None}, "--average .* --horizon T"),
        ({"criterion": lsm.Average()}, "average has no horizon"),
        ({"horizon": np.inf}, "horizon must be a number above 0"),
        ({"criterion": lsm.Horizon(3)}, "Give the horizon once"),
        ({"cost": {"drugs": 1}}, "'drugs', which is no treatment.*'drug'"),
        ({"cost": {1: 1, "1": 2}}, "names a treatment twice"),
        ({"cost": {"drug": np.nan}}, "finite number"),
        ({"cost": [1.0]}, "dict from treatments"),
        ({"reference": "all"}, "no later one"),
        ({"variance": "printed"}, "with a horizon"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(lsm.InputError, match=message):
        lsm.analyze(read(chain(40)), None, **PER_VISIT | options)


class DaysAlive(Clinic):
    def utility(self, state, treatment, following):
        return 1.0


@pytest.mark.slow
def test_the_mean_days_alive_in_mortal():
    """The published figures are from an independent simulator, with standard errors of 0.8."""
    table = lsm.simulate("mortal", patients=1500, seed=1)
    visits = lsm.read_visits(table, measures=["quality", "test:bernoulli"], terminal="died")
    fit = lsm.fit(visits, 3, lags=0, transitions="adjacent", restarts=2)
    analysis = lsm.analyze(visits, fit, utility="1", horizon=365)
    scenario = DaysAlive(**{e.name: getattr(clinic("mortal"), e.name) for e in fields(Clinic)})
    true = lsm.true_values(scenario, analysis, regimes={"a": "a", "b": "b"}, patients=4000)
    published = pd.Series({"care": 251.3, "a": 239.9, "b": 216.7, "best": 271.8})
    known = true.loc[published.index]
    assert (abs(known.value - published) < 3 * np.hypot(known.se, 0.8)).all()
    assert_near(analysis.observed_value, 251.3, 0.8)
    assert_near(analysis.value, true.value["learned"], true.se["learned"])
    for name in "ab":
        assert_near(analysis.evaluate(name).value, published[name], 0.8)
    assert codes(analysis) == [] and true.gap_closed["learned"] > 0.8
