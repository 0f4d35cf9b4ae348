import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import lsm
from lsm.core.regime.basis import Quadratic
from lsm.core.regime.propensity import Propensity
from lsm.core.regime.state import State, expand
from lsm.core.regime.values import ValueFeatures, ValueTerms
from lsm.core.regime.weights import closing_weights, pace_weights
from lsm.procedures.regimes.states import Encoder

pytestmark = pytest.mark.usefixtures("float64")


def random_states(size=600):
    rng = np.random.default_rng(0)
    belief, previous = rng.dirichlet(np.ones(3), size), np.eye(3)[rng.integers(3, size=size)]
    return State(belief, rng.normal(size=(size, 2)), previous, np.ones((size, 3), bool), {})


def test_propensities_agree_with_scikit_learn():
    states, rng = random_states(), np.random.default_rng(1)
    scores = 2 * states.previous + states.belief + states.features[:, :1] * np.array([[1, 0, -1]])
    treatment = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    decided = rng.random(600) < 0.9
    given = np.where(decided, treatment, -1)
    model = Propensity.fit(states, given)
    inputs = np.column_stack([np.ones(600), states.belief, states.features, states.previous])
    peer = LogisticRegression(C=25, fit_intercept=False, tol=1e-10, max_iter=5000)
    expected = peer.fit(inputs[decided], treatment[decided]).predict_proba(inputs)
    np.testing.assert_allclose(np.exp(model.log_probabilities(states)), expected, atol=1e-5)

    def refitted(scale):
        scaled = states.replace(features=states.features * scale)
        return Propensity.fit(scaled, given).coefficients[4 * 2]

    found, slope = jax.jit(jax.value_and_grad(refitted))(1.0)
    assert found == pytest.approx(model.coefficients[4 * 2])
    assert slope == pytest.approx((refitted(1.001) - refitted(0.999)) / 0.002, rel=1e-4)

    possible = states.feasible & ((np.arange(3) != 2) | (treatment == 2)[:, None])
    masked = Propensity.fit(states, given, possible)
    assert (np.exp(masked.log_probabilities(states))[~possible] == 0).all()


def test_the_quadratic_basis_loses_its_dependencies_and_its_constant():
    states = random_states()
    features = ValueFeatures.learn(ValueTerms(Quadratic()), states, np.ones(600, bool))
    rows = np.asarray(expand(features, states))[:, features.kept]
    # Four free coordinates have 4 linear terms and 10 products.
    with_constant = np.column_stack([np.ones(600), rows])
    np.testing.assert_allclose(with_constant.T @ with_constant / 600, np.eye(15), atol=1e-8)


def test_a_blank_feature_takes_the_latest_value_then_the_mean():
    frame = pd.DataFrame(
        {
            "patient": [1, 1, 1, 2, 2],
            "time": [0, 1, 2, 0, 1],
            "treatment": list("abbab"),
            "x": [None, 1, None, None, 5],
            "sex": ["f", "f", "f", "m", None],
        }
    )
    visits = lsm.read_visits(frame, covariates=["sex"])
    states = Encoder.learn(visits).states(visits, [None], {}, [])
    assert states["x"][:5].tolist() == [3, 1, 1, 3, 5]
    assert states["sex"][:5].tolist() == [0, 0, 0, 1, 1]
    assert states.previous[:5].tolist() == [[0, 0], [1, 0], [0, 1], [0, 0], [1, 0]]


def arrays(frame):
    return 1.0 * frame.time.to_numpy(), frame.patient.to_numpy(), np.ones(len(frame), bool)


def test_padding_changes_no_weight_under_jit():
    rng = np.random.default_rng(0)
    time, patient = rng.exponential(size=(30, 9)).cumsum(axis=1).ravel(), np.arange(270) // 9
    present = (np.arange(9)[None] < rng.integers(1, 10, (30, 1))).ravel()
    padded = jax.jit(lsm.core.gap_weights)(time, patient, present)
    plain = lsm.core.gap_weights(time[present], patient[present], present[present])
    np.testing.assert_allclose(padded[present], plain)


def test_pace_weights_use_a_patients_past_alone():
    def weights(times):
        frame = pd.DataFrame({"patient": [1] * 4 + [2] * 4, "time": times, "treatment": 0, "x": 0})
        return pace_weights(*arrays(frame))

    steady, late = weights([0, 1, 2, 3, 0, 3, 6, 9]), weights([0, 1, 2, 5, 0, 3, 6, 7])
    assert steady[0] == steady[4] == 1
    assert steady[3] < steady[1] < 1 < steady[5] < steady[7]
    np.testing.assert_array_equal(np.delete(steady, [3, 7]), np.delete(late, [3, 7]))


def test_closing_weights_remove_the_bias_of_a_last_day():
    times = np.random.default_rng(0).exponential(size=(3000, 40)).cumsum(axis=1)
    times -= times[:, :1]
    seen = times <= 12
    frame = pd.DataFrame(
        {"patient": seen.nonzero()[0], "time": times[seen], "treatment": 0, "x": 0}
    )
    weights = closing_weights(*arrays(frame))
    gaps = frame.groupby("patient").time.diff().shift(-1)
    assert gaps.mean() < 0.93
    assert np.average(gaps.dropna(), weights=weights[gaps.notna()]) == pytest.approx(1, abs=0.025)

    weekly = frame.assign(time=7 * frame.groupby("patient").cumcount())
    assert (closing_weights(*arrays(weekly))[gaps.notna()] == 1).all()
