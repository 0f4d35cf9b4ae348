import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.core import Protocol
from lsm.core.simulate.simulator import Given
from lsm.studies.published import MATCHED, PROTOCOL, published
from lsm.studies.rollout import LearnedRegime, returns
from lsm.studies.running import patient_keys, run, to_table
from tests.studies.flares import MEANS, MOVES, Flares

CRITERIA = [lsm.Discounted(0.9), lsm.Average()]
OWN = [Given("care"), Given("best")]
# From an independent NumPy simulator: care, then the matched regime; discounted, then average;
# long run, then follow-up. The standard errors are at most 0.07 and 0.005.
TRUE_VALUES = {
    "markov": [[[-5.40, -4.70], [-0.403, -0.489]], [[7.21, 6.02], [0.871, 0.775]]],
    "dirichlet": [[[-3.23, -2.74], [-0.324, -0.324]], [[9.98, 8.46], [0.999, 0.999]]],
    "noisy": [[[-17.57, -15.04], [-1.693, -1.733]], [[-13.44, -11.56], [-1.251, -1.318]]],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUE_VALUES)
def test_values_agree_with_an_independent_simulator(name):
    found = returns(published(name), OWN, CRITERIA, patient_keys(0, 4000))
    error = np.hypot(np.array([[0.07], [0.005]]), np.nanstd(found, axis=-1) / 4000**0.5)
    assert (np.abs(np.nanmean(found, axis=-1) - TRUE_VALUES[name]) < 3 * error).all()


@pytest.mark.slow
def test_treatment_does_nothing_in_the_null_scenario():
    care, best = (run(published("null"), each, patient_keys(0, 200)) for each in OWN)
    assert (care.treatment != best.treatment).mean() > 0.5
    np.testing.assert_allclose(care.utility, best.utility)


@pytest.mark.parametrize("patients", [10_000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_values_agree_with_the_exact_ones_of_a_users_scenario(patients):
    moves, start = MOVES.mean(axis=0), np.full(2, 0.5)
    utilities = np.array([-start @ np.linalg.matrix_power(moves, j) @ MEANS for j in range(1, 300)])
    weights = 0.9 ** np.arange(len(utilities))
    # Each recorded transition needs one more visit without dropout.
    exact = weights @ utilities, 0.9 * (weights**2 * utilities)[:11].sum(), utilities[-1]
    found = returns(Flares(), OWN[:1], CRITERIA, patient_keys(0, patients)).reshape(4, -1)[:3]
    assert (np.abs(found.mean(axis=1) - exact) < 3 * found.std(axis=1) / patients**0.5).all()


def test_regimes_rolled_out_together_get_what_each_gets_alone():
    mixed = [OWN[0], Given(lambda state: 1), OWN[0]]
    found = returns(Flares(), mixed, CRITERIA, keys := patient_keys(0, 700))
    for index in (1, 2):
        np.testing.assert_allclose(
            found[index], returns(Flares(), [mixed[index]], CRITERIA, keys)[0]
        )
    assert np.nanmax(np.abs(found[1] - found[2])) > 1


def test_the_table_follows_the_protocol():
    table = lsm.simulate("markov", patients=200, seed=3)
    assert table.equals(lsm.simulate("markov", patients=200, seed=3))
    assert not table.equals(lsm.simulate("markov", patients=200, seed=4))
    times = table.groupby("patient").time
    assert (times.min() == 0).all() and times.max().max() <= 364 and times.size().max() <= 49
    assert table.patient.nunique() == 200 and set(table.treatment) == {1, 2, 3}
    many = lsm.simulate("markov", patients=200, replicates=20)
    assert len(many) / 4000 == pytest.approx(25.8, abs=0.6)
    assert many.groupby("replicate").patient.nunique().tolist() == [200] * 20
    assert many.groupby("replicate").x1.first().is_unique
    one = lsm.simulate("markov", patients=200, replicates=1)
    pd.testing.assert_frame_equal(one, many[many.replicate == 0])


class NoGap(Flares):
    def advance(self, *arguments):
        return super().advance(*arguments)._replace(gap=0)


class LongGap(Flares):
    protocol = Protocol(treatments=[0, 1], measures=["x"], states=2, most_visits=5, longest_gap=1)


class Odds(Flares):
    def care(self, state):
        return jnp.ones(2)


class Undefined(Flares):
    def utility(self, state, treatment, following):
        return jnp.log(following["x"])


class Unmeasured(Flares):
    protocol = Protocol(treatments=[0, 1], measures=["x", "y"], states=2, most_visits=5)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (NoGap(), "gap that is not above zero"),
        (LongGap(), "longest_gap"),
        (Odds(), "do not sum to one"),
        (Undefined(), "not finite"),
        (Unmeasured(), "a value for each of 'x', 'y'"),
        (Flares, "an instance"),
    ],
)
def test_a_faulty_scenario_is_named(scenario, message):
    with pytest.raises(lsm.InputError, match=message):
        lsm.simulate(scenario, patients=5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_the_learned_regime_agrees_with_the_matched_one(seed, unwarned):
    visits = lsm.read_visits(lsm.simulate("markov", patients=200, seed=seed))
    fit, markov = lsm.fit(visits, states=5), published("markov")
    new = run(markov, Given("care"), patient_keys(10_000 + seed, 200))
    matched = (new.moments.belief[new.present] @ MATCHED).argmax(axis=1) + 1
    for criterion in CRITERIA:
        analysis = lsm.analyze(
            visits, fit, utility="2 - abs(next.x1) - abs(next.x3)", criterion=criterion
        )
        agreement = (analysis.recommend(to_table(PROTOCOL, new)).recommended == matched).mean()
        print(f"{criterion}: {agreement:.2%}")
        assert analysis.converged
        assert agreement >= 0.97
    # A rollout makes, visit by visit, the choices that `recommend` makes on the finished table.
    with jax.enable_x64(True):
        regime = LearnedRegime.of(markov.protocol, analysis._problem, analysis.regime, [fit])
    table = to_table(PROTOCOL, run(markov, regime, patient_keys(seed, 200)))
    assert analysis.recommend(table).recommended.equals(table.treatment)


@pytest.mark.slow
def test_the_search_does_not_chase_a_singular_system(unwarned):
    """In this cohort a sharp climb reaches an estimate of 4, though no utility exceeds 2."""
    table = lsm.simulate("markov", patients=200, replicates=59).query("replicate == 58")
    visits = lsm.read_visits(table, measures=["x1", "x2", "x3"])
    goal = {"utility": "2 - abs(next.x1) - abs(next.x3)", "criterion": lsm.Average()}
    analysis = lsm.analyze(visits, lsm.fit(visits, 5), basis="quadratic", **goal)
    assert analysis.optimal_value.estimate == pytest.approx(0.871, abs=0.15)
    assert not analysis.overlap.poor
