"""The table layer without latent states, on data in the exact proportions of a small MDP."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lsm
from lsm import core
from tests.cohorts import SmallMDP

# Each patient has one transition.
pytestmark = pytest.mark.filterwarnings("ignore:About .* beyond the longest follow-up")
CRITERIA = pytest.mark.parametrize("criterion", [lsm.Discounted(0.9), lsm.Average()], ids=str)
CARE = SmallMDP.care / SmallMDP.care.sum(axis=1, keepdims=True)


@pytest.fixture(scope="module")
def table():
    return lsm.read_visits(SmallMDP.table(), measures=["s:categorical"])


def analyze(visits, criterion, **options):
    options = {"utility": SmallMDP.expression, "propensity": "chance", **options}
    return lsm.analyze(visits, None, criterion=criterion, **options)


def exact(choices, criterion, start=None):
    value = SmallMDP.value(np.eye(2)[list(choices)], criterion.discount, start)
    return pytest.approx(value, abs=1e-6)


def choices(analysis):
    return tuple(
        analysis.recommend().recommended.groupby(analysis.visits.table.s.to_numpy()).mean()
    )


@CRITERIA
@pytest.mark.parametrize("propensity", ["chance", None])
def test_learns_the_best_regime_and_its_exact_value(table, criterion, propensity):
    analysis, best = (
        analyze(table, criterion, propensity=propensity),
        SmallMDP.best(criterion.discount),
    )
    assert len(set(best)) == 2
    assert choices(analysis) == best
    assert analysis.value.estimate == exact(best, criterion)
    assert analysis.optimal_value.estimate == exact(best, criterion)
    assert analysis.observed_value.estimate == pytest.approx(
        SmallMDP.value(CARE, criterion.discount), abs=1e-6
    )
    assert (
        analysis.optimal_value.lower
        < analysis.value.lower
        < analysis.value.upper
        < analysis.optimal_value.upper
    )
    assert analysis.gain.lower > 0
    assert analysis.overlap.mean_weight == pytest.approx(1, abs=1e-3)


def test_every_form_of_your_own_regime(table):
    criterion, mixed = lsm.Discounted(0.9), np.array([[0.3, 0.7], [1.0, 0.0], [0.6, 0.4]])
    analysis = analyze(table, criterion)
    assert analysis.evaluate(1).value.estimate == exact((1, 1, 1), criterion)
    assert analysis.evaluate({1: "s == 2", 0: True}).value.estimate == exact((0, 0, 1), criterion)
    assert analysis.evaluate(lambda state: state["s"] == 1).value.estimate == exact(
        (0, 1, 0), criterion
    )
    drawn = analysis.evaluate(lambda state: jnp.asarray(mixed)[state["s"].astype(int)])
    assert drawn.value.estimate == pytest.approx(SmallMDP.value(mixed, 0.9), abs=1e-6)
    assert drawn.gain.estimate == pytest.approx(
        SmallMDP.value(mixed, 0.9) - SmallMDP.value(CARE, 0.9), abs=1e-6
    )
    for regime, message in [
        ({1: "s == 2"}, "no feasible treatment"),
        ({1: "next.s == 2", 0: True}, "next visit"),
        ({1: "chance > 0.5", 0: True}, "may not be known"),
        (lambda state: state["s"], "must return"),
        (7, "no treatment 7"),
    ]:
        with pytest.raises(lsm.InputError, match=message):
            analysis.evaluate(regime)


@CRITERIA
def test_a_finite_list(table, criterion):
    regimes = {
        str(c): {1: " or ".join([*(f"s == {s}" for s in range(3) if c[s]), "0"]), 0: True}
        for c in np.ndindex(2, 2, 2)
    }
    analysis, best = analyze(table, criterion, regimes=regimes), SmallMDP.best(criterion.discount)
    assert analysis.regime_name == str(best) and choices(analysis) == best
    assert analysis.value.estimate == exact(best, criterion)
    assert analysis.optimal_value.upper > analysis.value.upper


def test_reference_distributions(table):
    criterion, only = lsm.Discounted(0.9), {"only": 1}
    everywhere = np.bincount(table.table.s.astype(int))
    elsewhere = lsm.read_visits(SmallMDP.table().query("s > 0"), measures=["s:categorical"])
    for reference, start in [
        ("all", everywhere),
        ("s == 2", [0, 0, 1]),
        (elsewhere, everywhere * [0, 1, 1]),
    ]:
        found = analyze(table, criterion, regimes=only, reference=reference).value
        assert found.estimate == exact((1, 1, 1), criterion, start)


@pytest.mark.parametrize(
    "basis", ["quadratic", "radial", lambda state: 1e6 * state["s"] ** jnp.arange(3)]
)
def test_every_basis_that_spans_the_states_is_exact(table, basis):
    found = analyze(table, lsm.Average(), regimes={"only": 1}, basis=basis).value
    assert found.estimate == exact((1, 1, 1), lsm.Average())


def test_a_covariate_that_never_changes_leaves_the_average_exact():
    frame = SmallMDP.table()
    aged = [frame.assign(patient=frame.patient + 10**6 * age, age=age) for age in (31, 47)]
    visits = lsm.read_visits(pd.concat(aged), measures=["s:categorical"], covariates=["age"])
    analysis = analyze(visits, lsm.Average())
    assert analysis.converged and not analysis.overlap.poor
    assert analysis.value.estimate == exact(SmallMDP.best(1.0), lsm.Average())


class Threshold(core.AbstractPolicy):
    cut: jax.Array

    def scores(self, state):
        return jnp.stack([0.0, self.cut - state["s"]])


class Curved(core.AbstractValueModel):
    heights: jax.Array

    def __call__(self, state):
        return jnp.sinh(self.heights) @ state.features


def test_your_own_policy_class_value_model_and_utility(table, tmp_path):
    def utility(state, treatment, following):
        return SmallMDP.utility(treatment, following["s"])

    criterion = lsm.Discounted(0.9)
    own = {"policy_class": Threshold(jnp.array(0.0)), "value_model": Curved(jnp.zeros(2))}
    analysis = analyze(table, criterion, utility=utility, **own)
    assert choices(analysis) == SmallMDP.best(0.9) == (1, 1, 0)
    assert analysis.value.estimate == exact((1, 1, 0), criterion)
    # Both value models can fit the truth, so they are the same estimator.
    assert analysis.value.se == pytest.approx(analyze(table, criterion).value.se, rel=1e-4)

    analysis.save(tmp_path / "own.lsm")
    classes = {"Threshold": Threshold, "Curved": Curved}
    without_utility = lsm.load(tmp_path / "own.lsm", custom=classes)
    assert choices(without_utility) == (1, 1, 0)
    with pytest.raises(lsm.InputError, match=r"custom=\{'utility'"):
        without_utility.evaluate(1)
    whole = lsm.load(tmp_path / "own.lsm", custom={**classes, "utility": utility})
    assert whole.evaluate(1).value.estimate == exact((1, 1, 1), criterion)
