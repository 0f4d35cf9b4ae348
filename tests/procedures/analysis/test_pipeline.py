import jax
import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.api.analyzing import make_settings
from lsm.procedures.analysis.diagnostics import range_warnings
from lsm.procedures.analysis.estimators import Weighted
from lsm.procedures.analysis.learning import learn, prepare
from lsm.procedures.inference.crossfit import held_out
from tests import cohorts

OPTIONS = {"utility": "-next.x", "criterion": lsm.Discounted(0.8)}


def changed(visits, **columns):
    return lsm.read_visits(visits.table.assign(**columns), measures=["x"])


def test_gives_the_drug_to_the_ill_and_beats_current_care(analysis):
    table = analysis.recommend(cohorts.two_states(seed=1))
    assert table.columns.tolist() == [
        *("patient", "time", "recommended", "probability_drug", "probability_rest"),
        *("belief_1", "belief_2"),
    ]
    assert (table.recommended[table.belief_2 > 0.9] == "drug").all()
    assert (table.recommended[table.belief_1 > 0.9] == "rest").all()
    assert analysis.converged and analysis.gain.lower > 0
    assert analysis.region.contains(lsm.core.to_vector(analysis.regime))
    assert not analysis.region.contains(-lsm.core.to_vector(analysis.regime))


def test_the_callers_precision_is_untouched(analysis):
    assert not jax.config.jax_enable_x64
    assert analysis.recommend().belief_1.dtype == np.float64


def test_a_recommendation_needs_only_that_patients_past(analysis, visits):
    history = visits.table.iloc[15:19].copy()
    history.iloc[-1, history.columns.get_loc("treatment")] = None
    expected = analysis.recommend().iloc[15:19].reset_index(drop=True)
    pd.testing.assert_frame_equal(analysis.recommend(history), expected, atol=1e-12)


def test_a_growing_history_compiles_once(analysis, visits, caplog):
    history = visits.table.iloc[:40].assign(patient=0, time=np.arange(40) ** 1.1 * 1.3)
    with jax.log_compiles():
        analysis.recommend(history.head(1))
        first = caplog.text.count("Compiling")
        for length in (2, 9, 40):
            analysis.recommend(history.head(length))
        assert caplog.text.count("Compiling") == first
        analysis.recommend(visits.table.iloc[:171])
    assert caplog.text.count("Compiling") > first


def test_units_do_not_change_the_regime(analysis, visits):
    rescaled = changed(visits, x=visits.table.x * 1000, time=visits.table.time * 24)
    again = lsm.analyze(rescaled, lsm.fit(rescaled, 2), **OPTIONS)
    assert again.recommend().recommended.equals(analysis.recommend().recommended)
    assert again.value.estimate == pytest.approx(1000 * analysis.value.estimate, rel=1e-4)


@pytest.mark.parametrize("floor", [0.05, 0.2])
def test_a_stochastic_regime_keeps_its_floor(visits, fitted, floor):
    analysis = lsm.analyze(visits, fitted, policy="stochastic", floor=floor, **OPTIONS)
    least = analysis.recommend().filter(like="probability").min(axis=1)
    assert floor <= least.min() and least.median() < floor + 0.06
    # The floor holds far beyond the analysed visits, and costs the ordinary ones nothing.
    with pytest.warns(lsm.ResultWarning, match="other units"):
        extreme = analysis.recommend(visits.table.head(2).assign(x=[0, 500]))
    assert extreme.filter(like="probability").min(axis=None) == pytest.approx(floor)
    assert analysis.gain.lower > 0


@pytest.mark.parametrize("policy", ["deterministic", "stochastic"])
def test_feasible_sets_hold(visits, fitted, policy, unwarned):
    analysis = lsm.analyze(visits, fitted, policy=policy, feasible={"drug": "open == 1"}, **OPTIONS)
    assert any("where it is not feasible" in warning for warning in analysis.warnings)
    new = cohorts.two_states(seed=1)
    new.loc[::7, "open"] = np.nan
    table = analysis.recommend(new)
    assert (table.probability_drug[new.open != 1] == 0).all()
    assert (table.recommended[(new.open == 1) & (table.belief_2 > 0.9)] == "drug").all()
    assert (
        analysis.evaluate("drug").value
        == analysis.evaluate({"drug": "open == 1", "rest": True}).value
    )
    with pytest.raises(lsm.InputError, match="no column 'open'"):
        analysis.recommend(new.drop(columns="open"))


def test_a_held_out_choice_ignores_the_patients_own_outcomes(visits, float64):
    noise = np.random.default_rng(0).normal(size=len(visits))
    settings, own = (
        make_settings(utility="y", criterion=lsm.Average()),
        visits.table.patient.to_numpy() == 3,
    )
    first, second = (
        learn(prepare(changed(visits, y=noise + shift * own * visits.table.x), None, settings))
        for shift in (0, 50)
    )
    choices = [
        held_out(
            each.problem.decisions,
            each.folds.fold,
            list(map(each.problem.probabilities, each.folds.regimes)),
        )
        for each in (first, second)
    ]
    same = np.equal(*choices).all(axis=1)[: len(visits)]
    assert same[own].all() and not same.all()
    # Nothing can be learned from noise, and only the search's own estimate pretends otherwise.
    in_sample = Weighted(first.problem).fixed(first.learner.regime).value
    crossed = first.values(first.problem)[0].value
    assert in_sample.value > crossed.value and crossed.disagreement > 0


def test_sticky_treatments_reach_the_value_model_and_warn_of_poor_overlap(
    analysis, fitted, unwarned
):
    sticky = lsm.read_visits(cohorts.two_states(stay=0.95), measures=["x"])
    found = lsm.analyze(sticky, fitted, regimes={"rest": "rest"}, **OPTIONS)
    assert found.decisions.sticky and not analysis.decisions.sticky
    alternating = found.evaluate(lambda state: state.previous[0] > 0)
    assert alternating.overlap.poor and "Poor overlap" in alternating.warnings[0]
    assert "sticky=True" in analysis.evaluate(lambda state: state.previous[0] > 0).warnings[0]


def test_a_policy_is_valued_as_the_kind_that_it_was_learned_as(
    analysis, visits, fitted, tmp_path, unwarned
):
    drawn = lsm.analyze(visits, fitted, policy="stochastic", floor=0.2, **OPTIONS)
    drawn.save(tmp_path / "drawn.lsm")

    def chances(state):
        return jax.nn.softmax(drawn.regime.scores(state))

    expected = analysis.evaluate(chances).value.estimate
    assert expected < analysis.value.estimate - 0.3
    for regime in (drawn.regime, lsm.load(tmp_path / "drawn.lsm").regime):
        assert analysis.evaluate(regime).value.estimate == pytest.approx(expected)
    best = drawn.evaluate(lambda state: analysis.regime.scores(state).argmax())
    assert drawn.evaluate(analysis.regime).value.estimate == pytest.approx(best.value.estimate)


def test_the_most_serious_warning_comes_first(visits, fitted, unwarned):
    table = cohorts.two_states(stay=0.95)
    blanks = lsm.read_visits(
        table.assign(treatment=table.treatment.mask(table.index == 3)), measures=["x"]
    )
    flipping = {"flip": lambda state: state.previous[0] > 0}
    first, *_, last = lsm.analyze(blanks, fitted, regimes=flipping, **OPTIONS).warnings
    assert "Poor overlap" in first and "--method planning" in first and "is blank" in last


def test_a_listed_regime_without_support_is_named(visits, fitted, unwarned):
    given = visits.table.treatment.where(visits.table.x < 0.5, "drug")
    regimes = {"never": "rest", "always": "drug"}
    chance = np.where(visits.table.x < 0.5, 0.5, 1)
    lopsided = changed(visits, treatment=given, chance=chance)
    found = lsm.analyze(lopsided, fitted, regimes=regimes, propensity="chance", **OPTIONS)
    assert found.regime_name == "always"
    assert "The data support 'never' too poorly" in found.warnings[0]
    assert found.evaluate("rest").overlap.rare_share > 0.2


def test_overlap_figures_are_those_of_the_weights(visits, fitted):
    half = changed(visits, chance=0.5)
    overlap = lsm.analyze(
        half, fitted, regimes={"d": "drug"}, propensity="chance", **OPTIONS
    ).overlap
    agreeing = (visits.table.groupby("patient").head(14).treatment == "drug").sum()
    assert (overlap.transitions, overlap.largest_weights[0]) == (1400, 2)
    assert overlap.effective_sample_size == pytest.approx(agreeing)
    assert overlap.mean_weight == pytest.approx(2 * agreeing / 1400)


def test_an_estimate_outside_the_utilitys_range_is_flagged(analysis):
    most = 5 * analysis._problem.utilities.max()
    assert not list(range_warnings(analysis._problem, "value", most - 0.01))
    assert "outside the range" in next(range_warnings(analysis._problem, "value", most + 0.01))


def test_comparisons_are_joint(analysis):
    comparison = analysis.compare({"drug": "drug", "rest": "rest", "again": "rest"})
    values, covariance = comparison.values(), comparison.covariance()
    np.testing.assert_allclose(np.diag(covariance), values.se**2)
    assert (values.simultaneous_upper > values.upper).all()
    assert comparison.contrast({"learned": 1, "observed": -1}) == analysis.gain
    assert comparison.gains().loc["drug"].estimate == analysis.evaluate("drug").gain.estimate
    assert comparison.contrast({"rest": 1, "again": -1}).se == 0
    variance = covariance.drug.drug + covariance.rest.rest - 2 * covariance.drug.rest
    assert comparison.contrast({"drug": 1, "rest": -1}).se ** 2 == pytest.approx(variance)


def test_blank_utilities_are_counted_and_keep_gradients_finite(visits, fitted, unwarned):
    gappy = changed(visits, y=visits.table.x.mask(visits.table.time == 0))
    analysis = lsm.analyze(
        gappy, fitted, utility="-y * belief[2]", criterion=lsm.Average(), regimes={"d": "drug"}
    )
    assert "blank for 100 of 1,400 transitions" in analysis.warnings[0]
    assert analysis.overlap.transitions == 1300 and analysis.value.se > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"utility": "log(next.x)"}, "infinite or undefined at rows"),
        ({"utility": "1"}, "same at every visit"),
        ({"utility": "belief[3]"}, "from 1 to 2"),
        ({"criterion": 0.9}, "lsm.Discounted"),
        ({"policy": "greedy"}, "policy must be"),
        ({"policy": "stochastic", "floor": 0.5}, "floor must be below 0.5"),
        ({"propensity": "z"}, "column 'z'.*not a probability"),
        ({"propensity": "x"}, "reveals the treatment"),
        ({"feasible": {"surgery": "x > 0"}}, "no treatment 'surgery'"),
        ({"feasible": {"drug": "next.x > 0"}}, "before a treatment is chosen"),
        ({"feasible": {"drug": "x > 0", "rest": "x > 1"}}, "No treatment is feasible"),
        ({"feasible": {"drug": "open == 'yes'"}}, "no visit has the label 'yes'"),
        ({"reference": "x"}, "weight of 0 or more"),
        ({"regimes": {}}, "at least one regime"),
    ],
)
def test_refusals(visits, fitted, options, message):
    with pytest.raises(lsm.InputError, match=message):
        lsm.analyze(visits, fitted, **{**OPTIONS, **options})


def test_an_outcome_cannot_slip_into_the_state_by_default(visits):
    with pytest.raises(lsm.InputError, match="recorded after the decision"):
        lsm.analyze(lsm.read_visits(visits.table), None, utility="open", criterion=lsm.Average())


@pytest.mark.parametrize("discount", [1, -0.1, float("nan"), "0.9"])
def test_without_a_horizon_a_discount_must_be_below_one(discount):
    with pytest.raises(lsm.InputError, match="discount must be"):
        make_settings(utility="x", criterion=lsm.Discounted(discount))
