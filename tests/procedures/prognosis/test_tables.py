"""The paper's model, against SciPy with derivatives by differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special
from scipy.linalg import expm

import lsm
from lsm import core
from lsm.procedures.prognosis.delta import Differentiated, Intervals, crossed


def by_differences(fit, function, robust=False):
    vector = core.to_vector(fit.model)

    def at(step):
        return np.ravel(function(core.from_vector(fit.model, vector + step)))

    slope = np.transpose([(at(step) - at(-step)) / 2e-5 for step in 1e-5 * np.eye(len(vector))])
    return at(0), np.linalg.norm(slope @ fit.information.covariance_root(robust), axis=1)


def rest(model):
    return np.asarray(model.rates.generator(1))


def test_transition_probabilities_and_their_intervals(fitted, float64):
    times = [7, 0, *np.linspace(0.1, 3, 40)]  # Unsorted, and more than one batch.
    found = fitted.transition_probabilities(times, treatment="REST", robust=True, level=0.8)
    estimate, se = by_differences(fitted, lambda m: [expm(t * rest(m)) for t in times], True)
    np.testing.assert_allclose(found[["estimate", "se"]].T, [estimate, se], atol=1e-8)
    assert found.iloc[1, :4].tolist() == ["rest", 7, 1, 2]
    reach = special.ndtri(0.9) * se[1] / (estimate[1] * (1 - estimate[1]))
    assert found.upper[1] == pytest.approx(special.expit(special.logit(estimate[1]) + reach))
    assert found.lower[4:8].tolist() == found.upper[4:8].tolist() == [1, 0, 0, 1]


def test_two_states_have_closed_forms(fitted):
    rates, ratios = fitted.rates().estimate.to_numpy(), fitted.hazard_ratios(reference="rest")
    np.testing.assert_allclose(ratios.estimate, rates[:2] / rates[2:])
    assert ratios.iloc[0, :5].tolist() == ["treatment", "drug", "rest", 1, 2]
    numbers = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(
        fitted.first_passage_times()[numbers], fitted.sojourn_times()[numbers]
    )
    assert fitted.next_state_probabilities()[numbers].to_numpy().tolist() == [[1, 0, 1, 1]] * 4


def test_a_forecast_carries_the_beliefs_dependence_on_the_parameters(fitted, float64):
    table = fitted.visits.table
    history = table[table.patient == table.patient.iloc[0]].iloc[:3].assign(x=[0.0, 1.0, 1.2])
    panel = fitted.panel_of(history)

    def ahead(model):
        belief = np.asarray(core.filter_beliefs(model, panel))[2]
        return [belief, belief @ expm(2 * rest(model))]

    found = fitted.forecast(history, [0, 2], treatment="rest")
    estimate, se = by_differences(fitted, ahead)
    np.testing.assert_allclose(found[["estimate", "se"]].T, [estimate, se], atol=1e-8)
    assert found.se.min() > 1e-4  # Even now, when only the belief is uncertain.


def test_an_interval_that_rests_on_a_boundary_is_blank():
    """The second log rate has run off, leaving 0.001 moves expected."""
    information = core.Information(np.zeros((1, 2)), np.diag([100, 1e-3]))
    slopes = np.array([[1, 0], [1, 1e-6], [1, 1e-3], [0, 1e-3]])
    found = Differentiated(np.ones(4), slopes)
    table = Intervals(information, False, 0.95).table(crossed({"row": range(4)}), found, "log")
    np.testing.assert_allclose(table.se, [0.1, 0.1, np.nan, np.nan], rtol=1e-5)
    assert table.identified.tolist() == table.upper.notna().tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("survival", {}, "no terminal event"),
        ("kaplan_meier", {}, "no terminal event"),
        ("transition_probabilities", {"times": [1, -1]}, "not negative"),
        ("transition_probabilities", {"times": np.nan}, "not negative"),
        ("transition_probabilities", {"treatment": "other"}, "no treatment 'other'"),
        ("transition_probabilities", {"covariates": {"age": 1}}, "no rate covariates"),
        ("hazard_ratios", {"level": 95}, "between 0 and 1"),
        ("time_in_states", {"horizon": 0}, "more than zero"),
        ("time_in_states", {"discount_rate": -1}, "not negative"),
        ("first_passage_times", {"to": 3}, "no state or event 3"),
        ("prevalence", {"times": 1e6}, "followed for longer"),
        ("forecast", {}, "Pick one"),
        ("forecast", {"patient": "nobody"}, "no patient"),
    ],
)
def test_bad_options_are_refused(fitted, method, options, message):
    with pytest.raises(lsm.InputError, match=message):
        getattr(fitted, method)(**options)


def test_only_nested_fits_to_the_same_visits_are_tested(fitted):
    smaller = replace(fitted, model=replace(fitted.model, initial_logits=np.zeros(0)))
    shifted, shrunk = (
        replace(fitted.structure, **{x: True}) for x in ("treatment_shift", "shrink")
    )
    table, allowed = fitted.visits.table, np.triu(fitted.structure.allowed)
    for other, message in [
        (replace(smaller, visits=replace(fitted.visits, table=table[1:])), "patients or visits"),
        (replace(smaller, visits=replace(fitted.visits, table=table.assign(x=-table.x))), "values"),
        (replace(smaller, structure=replace(fitted.structure, rate_changes=(1.0,))), "changes"),
        (replace(smaller, log_likelihood=fitted.log_likelihood + 1), "short of its maximum"),
        (replace(smaller, structure=shifted), "treatment shifts"),
        (replace(smaller, structure=shrunk), "--shrink"),
        (fitted, "equally many"),
    ]:
        with pytest.raises(lsm.InputError, match=message):
            fitted.likelihood_ratio_test(other)
    for change, message in [
        ({"allowed": allowed}, "moves"),
        ({"design": np.ones((2, 1))}, "treat"),
    ]:
        larger = replace(fitted, structure=replace(fitted.structure, **change))
        with pytest.raises(lsm.InputError, match=f"not nested: the smaller one's .*{message}"):
            smaller.likelihood_ratio_test(larger)
