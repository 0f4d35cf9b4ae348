"""The step of a model with every part, against matrix exponentials and integrals."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg

import lsm
from lsm import core
from lsm.core.panel.layout import Layout
from lsm.core.planning.gaps import Departure, Timetable
from lsm.core.simulate.gap import GapRates
from lsm.core.simulate.simulator import Given
from lsm.core.simulate.step import Tracker
from lsm.procedures.regimes.tracking import replay_of
from lsm.studies.rollout import returns
from lsm.studies.running import patient_keys, run, to_table

pytestmark = pytest.mark.usefixtures("float64")

RNG = np.random.default_rng(1)
MOVES = RNG.uniform(0.1, 0.9, (2, 2, 2, 2)) * (1 - np.eye(2))  # Classes x treatments x 2 x 2.
EXITS = RNG.uniform(0.02, 0.2, (2, 2, 2, 2))
PROMPTS, MEANS, SHIFTS = np.array([0.2, 0.9]), np.array([0.0, 1.5]), np.array([0.5, -1.0])
CHANGE, ON_Z, LATER = 1.2, 0.6, 2.5  # z and the change multiply every rate but the prompts'.
COLUMNS = {"treatments": ["a", "b"], "measures": ["x"], "states": 2, "most_visits": 12}
COLUMNS |= {"terminal": "outcome", "events": ["good", "bad"]}
PROTOCOL = core.Protocol(**COLUMNS, covariates=["z"], prompted="urgent", classes=2, last_time=3)
BELIEF, START, DUE, Z = np.array([0.5, 0.2, 0.1, 0.2]), 0.5, 2.0, -0.5


def measure(**options):
    return replace(core.Gaussian.from_parameters(MEANS[:, None], np.ones((2, 1, 1))), **options)


def full_model():
    x, each = measure(shift=core.Shift.from_slopes(SHIFTS[:, None])), []
    for moves, exits in zip(MOVES, EXITS, strict=True):
        rates = core.Rates.from_matrices(moves, exits, PROMPTS).with_covariates([0, 0], [1, 1])
        rates = replace(rates, slopes=np.outer([ON_Z, np.log(LATER)], np.ones(6)))
        each.append(core.LatentModel.from_parameters([0.6, 0.4], rates, [x]))
    layout = Layout.of(PROTOCOL.schema, None, ["z"], [CHANGE], {"x": ["z"]})
    return replace(core.LatentModel.from_classes([0.7, 0.3], each), layout=layout)


def tracker():
    return Tracker.create(model := full_model(), PROTOCOL.schema.variables, model.layout)


def pace(elapsed):
    return np.exp(ON_Z * Z) * (LATER if START + elapsed > CHANGE else 1)


def silence(elapsed, prompts=PROMPTS):
    """Under treatment b, from the visit at `START`."""
    moves = linalg.block_diag(*MOVES[:, 1])
    rates = moves - np.diag(moves.sum(axis=1) + EXITS[:, 1].sum(axis=2).ravel())
    early, found = min(elapsed, CHANGE - START), BELIEF
    for length, factor in ((early, pace(0)), (elapsed - early, pace(DUE))):
        found = found @ linalg.expm(length * (factor * rates - np.diag(np.tile(prompts, 2))))
    return found


def endings(elapsed, prompts=PROMPTS):
    """The density of each event, and of a prompted visit."""
    exits = pace(elapsed) * EXITS[:, 1].reshape(4, 2)
    return silence(elapsed, prompts) @ np.column_stack([exits, np.tile(prompts, 2)])


def total(function):
    return integrate.quad_vec(function, 0, DUE, points=[CHANGE - START])[0]


def assert_mean(draws, expected):
    draws = np.asarray(draws, float)
    assert (abs(draws.mean(axis=0) - expected) < 4 * draws.std(axis=0) / len(draws) ** 0.5).all()


def test_a_step_ends_when_and_how_the_integrals_say():
    def step(key, state):
        now = core.Moment(state, jnp.array([0, Z, 0]), jnp.asarray(BELIEF), jnp.zeros(()))
        times = jnp.array(START), jnp.array(DUE)
        return tracker().step(key, now, jnp.array(1), *times, jnp.array([0, 2.0, 0]), False)

    states = RNG.choice(4, 40_000, p=BELIEF)
    later = jax.tree.map(np.asarray, jax.jit(jax.vmap(step))(patient_keys(0, len(states)), states))
    (x, z, urgent), lives = later.values.T, later.state < 4
    kinds = np.column_stack([later.state == 4, later.state == 5, urgent == 1])
    assert_mean(kinds, total(endings))
    assert_mean(kinds * later.gap[:, None], total(lambda t: t * endings(t)))
    hidden, kept = np.eye(6)[later.state, :4], later.gap == DUE
    assert_mean(hidden * kept[:, None], silence(DUE))
    assert_mean(hidden * kinds[:, 2:], total(silence) * np.tile(PROMPTS, 2))
    assert (z == np.where(kept, 2, Z)).all() and (kept != kinds.any(axis=1)).all()
    assert_mean((x - (MEANS + z[:, None] * SHIFTS[None])[range(len(x)), later.state % 2])[lives], 0)
    assert_mean((hidden - later.belief)[lives], 0)


@pytest.mark.parametrize("rate", [1e-3, 1.0, 1e12])
def test_the_time_of_an_event_is_exponential_at_any_rate(rate):
    def draw(key, rate):
        rates = GapRates(jnp.zeros((1, 1, 1)), rate.reshape(1, 1, 1))
        return rates.ending(key, jnp.array(0), jnp.array(1e5))[0]

    times = jax.jit(jax.vmap(draw, (0, None)))(patient_keys(0, 4000), jnp.array(rate))
    assert_mean(np.less.outer(rate * np.asarray(times), [0.1, 1, 3]), -np.expm1([-0.1, -1, -3]))


def test_plannings_gap_ends_as_the_integrals_say():
    """The next scheduled visit is `DUE` for sure."""
    lengths, rate = np.linspace(0.05, DUE, 40), 0.3
    timetable = Timetable(lengths, np.array([39]), np.ones(1), np.zeros(1, bool))

    @jax.jit
    def courses():
        gaps = timetable.gaps(tracker(), core.HalfLife(np.log(2) / rate).discounting, 1.0)
        at = Departure(jnp.array(1), jnp.array([0, Z, 0]), jnp.array(START))
        each = jax.vmap(lambda gap: gaps.course(at, BELIEF, gap)[0])(jnp.arange(39, 80))
        return gaps.chances(at, BELIEF)[39:], each

    chances, (kernel, alive, ended) = jax.tree.map(np.asarray, courses())
    prompted = total(endings)[2]
    assert chances[1:].sum() == pytest.approx(prompted / (prompted + silence(DUE).sum()), rel=1e-3)
    expected = total(lambda t: np.append(silence(t).sum(), endings(t)[:2]) * np.exp(-rate * t))
    np.testing.assert_allclose([chances @ alive @ BELIEF, *BELIEF @ ended[0]], expected, rtol=2e-3)
    after = BELIEF @ kernel[0]
    np.testing.assert_allclose(after / after.sum(), silence(DUE) / silence(DUE).sum())


@dataclass(frozen=True)
class Squared(lsm.Criterion):
    discount = 0.8

    def worth(self, gap):
        return gap**2


def test_a_passage_across_a_change_of_rates_is_its_integrals():
    rates = replace(tracker().rates(jnp.array(1), jnp.array([0, Z, 0]), START), prompts=None)
    timed, own = (
        jax.jit(GapRates.passages)(rates, each.discounting, np.array([DUE]))
        for each in (lsm.HalfLife(np.log(2)), Squared())
    )
    none = 0 * PROMPTS
    expected = total(lambda t: np.append(silence(t, none).sum(), endings(t, none)[:2]) * np.exp(-t))
    np.testing.assert_allclose([BELIEF @ timed.alive[0], *BELIEF @ timed.ended[0]], expected)
    squared = total(lambda t: 2 * t * silence(t, none).sum())
    assert BELIEF @ own.alive[0] == pytest.approx(squared, rel=1e-3)


def even(state):
    return jnp.ones(2) / 2


def test_a_scenarios_beliefs_are_the_filters_on_its_table():
    options = {"gaps": [0.7, 1], "care": even, "utility": lambda *_: 1.0}
    scenario = core.ModelScenario.create(full_model(), PROTOCOL, covariates=[[-1], [1]], **options)
    cohort = run(scenario, Given("care"), patient_keys(0, 60))
    table = to_table(scenario.protocol, cohort)
    assert set(table.outcome) == {0, "good", "bad"} and table.time.max() == 3
    # Prompted visits do not move the schedule.
    scheduled = table[(table.urgent == 0) & table.x.notna()].groupby("patient").time.diff()
    assert set(scheduled.dropna().round(9)) == {0.7, 1} and table.urgent.sum() > 20
    reading = {"covariates": ["z"], "terminal": "outcome", "prompted": "urgent"}
    visits = lsm.read_visits(table.replace({"good": 1, "bad": 2}), measures=["x"], **reading)
    shape = {
        "rate_covariates": ["z"],
        "rate_changes": [CHANGE],
        "emission_covariates": {"x": ["z"]},
    }
    beliefs = core.filter_beliefs(
        replace(full_model(), layout=None), core.make_panel(visits, **shape)
    )
    expected = np.asarray(beliefs)[: len(table)][table.x.notna()]
    np.testing.assert_allclose(cohort.moments.belief[cohort.present], expected, atol=1e-9)
    with pytest.raises(lsm.InputError, match="rows of 1 values"):
        core.ModelScenario.create(full_model(), PROTOCOL, **options)


def test_rollouts_honour_each_criterions_events_and_worth():
    """The utility reads the next visit, so a gap that ends in an event has only the event's."""
    rates = core.Rates.from_matrices(MOVES[0], EXITS[0])
    model = core.LatentModel.from_parameters([0.6, 0.4], rates, [measure()])
    utility = lambda state, treatment, following: following["x"]  # noqa: E731
    scenario = core.ModelScenario.create(
        model, core.Protocol(**COLUMNS), gaps=[DUE], care=even, utility=utility
    )
    criteria = [
        lsm.Discounted(0.8, terminal_utility={"good": 5, "bad": -3}),
        Squared(terminal_utility={"bad": 7}),
    ]
    found = returns(scenario, [Given(lambda state: 1)], criteria, patient_keys(0, 600))[0, :, 0]
    full = np.pad(np.hstack([MOVES[0, 1], EXITS[0, 1]]), ((0, 2), (0, 0)))
    kernel, ends = np.hsplit(linalg.expm(DUE * (full - np.diag(full.sum(axis=1))))[:2], 2)
    reach = np.array([0.6, 0.4]) @ np.linalg.inv(np.eye(2) - 0.8 * kernel)
    rewards = np.outer(kernel @ MEANS, [1, DUE**2]) + 0.8 * ends @ np.array([[5, 0], [-3, 7]])
    assert_mean(found.T, reach @ rewards)


def test_replayed_covariates_keep_their_law_though_the_riskiest_end_records():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": 0.0, "z": rng.normal(size=30_000), "urgent": 0.0})
    first = np.roll(table.z + rng.logistic(size=len(table)) > 1, 1) | (table.index == 0)
    rows, onward = np.flatnonzero(first), replay_of(tracker(), first, table.to_numpy(), True).onward
    for _ in range(5):
        rows = onward[rows]
    assert abs(table.z[rows].mean()) < 0.06  # Starting each record over would give 0.25.
    ages = table.assign(z=table.groupby(first.cumsum()).cumcount() + 40.0)
    replay = replay_of(tracker(), first, ages.to_numpy(), True)
    young = ages.z.to_numpy() < 50  # Older ones have few neighbours.
    np.testing.assert_array_equal(ages.z[replay.onward][young], ages.z[young] + 1)
    assert replay.following(np.array([0, 99.0, 0]), np.array([0, 41.0, 0]))[1] == 99
