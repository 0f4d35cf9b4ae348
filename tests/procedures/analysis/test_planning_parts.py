"""Planning and rollouts with competing events, a change of rates and covariates that vary.

The stage is seen at whole times, and `z` is a fresh coin at each, so backward induction is exact.
"""

from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import lsm
from lsm.api.analyzing import make_settings
from lsm.core.simulate.simulator import Given
from lsm.procedures.analysis import simulation
from lsm.procedures.analysis.learning import prepare
from lsm.studies.cohorts import as_scenario
from lsm.studies.rollout import returns
from lsm.studies.running import patient_keys

pytestmark = pytest.mark.filterwarnings("ignore::lsm.ResultWarning")

CHANGE, HALF_LIFE, EVENTS = 2.5, 6, ["bad", "good"]
# To mild, severe, bad and good. The drug hastens both events, so it pays only once the good one is
# the likelier, which is after the change.
REST = np.array([[0, 0.3, 0.05, 0.02], [0.3, 0, 0.08, 0.01]])
DRUG, ON_Z, LATER = np.array([1, 1, 2.5, 2.5]), np.array([1, 1, 2.5, 1]), np.array([1, 1, 0.4, 10])
GOAL = {"utility": "0", "terminal_utility": {"good": 1, "bad": 0}, "half_life": HALF_LIFE}


def cohort(patients):
    rng, rows = np.random.default_rng(0), []
    for patient in range(patients):
        state, time, outcome = rng.integers(2), 0, None
        while state < 2 and time < 5:
            drug, z = rng.integers(2, size=2)
            x = rng.normal(z + state, 0.3)
            rows.append((patient, time, ["rest", "drug"][drug], z, state + 1, x, None))
            for stop in (time + 0.5, time + 1):
                rates = REST * (DRUG**drug * ON_Z**z * LATER ** (time >= CHANGE))[None]
                while state < 2 and time < stop:
                    time = min(time + rng.exponential(1 / rates[state].sum()), stop)
                    if time < stop:
                        state = rng.choice(4, p=rates[state] / rates[state].sum())
            outcome = EVENTS[state - 2] if state > 1 else None
        rows.append((patient, time, None, None, None, None, outcome))
    names = ["patient", "time", "treatment", "z", "stage", "x", "outcome"]
    return pd.DataFrame(rows, columns=names)


@pytest.fixture(scope="module")
def fit():
    reading = {"measures": ["stage:state", "x"], "covariates": ["z"], "terminal": "outcome"}
    model = {"rate_covariates": ["z"], "rate_changes": [CHANGE], "emission_covariates": ["x: z"]}
    return lsm.fit(lsm.read_visits(cohort(1500), **reading), 2, lags=0, restarts=1, **model)


def exact(fit, choose, utility=0.0, ends=(0, 1)):
    """The value of `choose(action values)`, and its action values: times x z x stage x treatment.

    `utility` is that of surviving a gap, by the next visit's z and stage.
    """
    rate, steps = np.log(2) / HALF_LIFE, np.zeros((2, 2, 2, 4, 4))
    for later, z, a in product(range(2), repeat=3):
        with jax.enable_x64(True):
            generator = np.asarray(fit.model.rates.full_generator(a, np.array([z, later], float)))
        steps[later, z, a] = expm((generator - np.diag([rate, rate, 0, 0])) / 2)
    values, found = np.zeros((2, 2)), []
    for time in range(150, -1, -1):
        gap = steps[int(time >= CHANGE)] @ steps[int(time + 0.5 >= CHANGE)]
        ahead = (values + utility * np.expm1(rate) / rate).mean(axis=0)
        found.insert(0, actions := (gap[:, :, :2] @ np.append(ahead, ends)).transpose(0, 2, 1))
        values = (choose(actions) * actions).sum(axis=2)
    first = fit.visits.table.groupby("patient").first()
    return values[first.z.astype(int), first.stage.astype(int) - 1].mean(), np.array(found)


def best(share):
    return lambda actions: np.where(actions == actions.max(axis=2, keepdims=True), share, 1 - share)


@pytest.fixture
def plan(fit, monkeypatch, float64):
    """One plan from few points, its choices at the visits, and its value in the model."""
    monkeypatch.setattr(simulation, "_LOOKAHEADS", 1)

    def planned(floor=0.0, odds=None, **options):
        problem = prepare(fit.visits, fit, make_settings(method="planning", **GOAL | options))
        world = simulation.Simulation(problem)
        regime = world.plan(fit.model, floor, 0, odds)[0]
        value = world.value_under(fit.model, world.cohort(regime, 0))
        return problem.probabilities(regime)[: len(problem.visits)], value

    return planned


def test_the_plan_reads_the_clock_and_is_worth_the_chance_of_the_good_ending(fit, plan):
    assert list(fit.visits.schema.events) == EVENTS
    (expected, actions), (choices, value) = exact(fit, best(1)), plan()
    visits = fit.visits.table.dropna(subset="x")
    own = actions[visits.time.astype(int), visits.z.astype(int), visits.stage.astype(int) - 1]
    drug, clear = own.argmax(axis=1) == 0, np.ptp(own, axis=1) > 0.01
    assert drug[visits.time < 2].mean() < 0.2 and drug[visits.time > CHANGE].mean() > 0.5
    assert (choices[:, 0] == drug)[clear].mean() > 0.97
    assert value == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "share"),
    [({"policy": "stochastic", "floor": 0.2}, 0.8), ({"policy": "nudge", "odds": 3}, 0.75)],
)
def test_so_is_a_stochastic_plan_or_a_nudge(fit, plan, options, share):
    assert plan(**options)[1] == pytest.approx(exact(fit, best(share))[0], rel=0.02)


@pytest.mark.slow
def test_a_measure_follows_the_next_visits_covariate(fit, plan):
    x = next(each for each in fit.model.emissions if isinstance(each, lsm.core.Gaussian))
    means = np.array([x.with_inputs(np.array([z])).expectation()[:, 0] for z in (0.0, 1.0)])
    expected = exact(fit, best(1), means, (0, 0))[0]
    assert abs(expected) > 1
    assert plan(utility="next.x", terminal_utility=0)[1] == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_an_analysis_and_its_rollouts_in_the_fit_give_the_exact_values(fit):
    analysis = lsm.analyze(fit.visits, fit, method="planning", **GOAL)
    care, planned = (exact(fit, choose)[0] for choose in (lambda actions: 0.5, best(1)))
    lead = analysis.optimal_value.estimate - analysis.observed_value.estimate
    assert lead == pytest.approx(planned - care, rel=0.1)
    found = lsm.true_values(fit, analysis, patients=4000)
    assert (abs(found.value - [care, planned]) < 3.5 * found.se).all()


@pytest.mark.slow
def test_the_fit_is_a_studys_scenario(fit, tmp_path):
    criterion = lsm.HalfLife(HALF_LIFE, terminal_utility={"good": 1, "bad": 0})
    sizes = {"patients": 600, "replicates": 1, "rollout_patients": 500, "truth_patients": 500}
    found = lsm.study(
        {"fit": fit}, utility="0", criteria=criterion, methods=["planning"], out=tmp_path, **sizes
    )
    assert found.rows.error.isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("criterion", [lsm.Discounted(0.99), lsm.Average()], ids=str)
def test_a_change_of_rates_a_hundred_visits_ahead_counts(criterion, float64):
    rng, time = np.random.default_rng(0), np.tile(np.arange(130), 40)
    ill = np.zeros(len(time), int)
    for row in np.flatnonzero(time):
        ill[row] = rng.random() < (0.1, 0.5)[int(time[row] > 100)] + 0.3 * ill[row - 1]
    table = pd.DataFrame({"patient": np.cumsum(time == 0), "time": time, "stage": ill + 1})
    table["treatment"] = rng.choice(["a", "b"], len(table))
    visits = lsm.read_visits(table, measures=["stage:state"])
    fit = lsm.fit(visits, 2, rate_changes=[100], restarts=1)
    kernels = [expm(np.asarray(fit.model.rates.generator(0, np.array([x])))) for x in (0.0, 1.0)]
    chances = [np.array([1.0, 0])]
    for visit in range(2000):
        chances.append(chances[-1] @ kernels[visit >= 100])
    ills = np.array(chances)[:, 1]
    expected = ills[-1] if criterion.averages else 0.99 ** np.arange(len(ills)) @ ills
    settings = make_settings(utility="stage == 2", criterion=criterion, estimator="model")
    world = simulation.Simulation(prepare(visits, fit, settings))
    value = world.value_under(fit.model, world.cohort(lambda state: 0, 0))
    assert value == pytest.approx(expected, rel=0.02)
    scenario, keys = as_scenario(fit, "stage == 2"), patient_keys(0, 200)
    rolled = returns(scenario, [Given(lambda state: 0)], [criterion], keys)[0, 0, 0]
    assert rolled.mean() == pytest.approx(expected, abs=3.5 * rolled.std() / len(rolled) ** 0.5)
