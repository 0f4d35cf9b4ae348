"""Each family, and censored cells, from the table to the fit and on to advice."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import lsm
from lsm.data.censoring import sides_of
from lsm.procedures.latent.measure_checks import measure_warnings
from tests import cohorts

pytestmark = pytest.mark.slow


def censored(values, low=-np.inf, high=np.inf):
    values = pd.Series(values)
    return values.astype(object).mask(values < low, f"<{low}").mask(values > high, f">{high}")


def one_state(measures, **columns):
    table = pd.DataFrame(columns)
    table = table.assign(patient=table.index // 8, time=table.index % 8)
    return lsm.fit(lsm.read_visits(table, treatment=None, measures=measures), 1, lags=0, restarts=1)


def estimates(fit):
    return fit.summary().set_index(["of", "parameter"]).estimate


def checks(fit):
    beliefs = fit.joint_beliefs(fit.visits).sum(axis=1)
    found = measure_warnings(fit.model, beliefs, fit.visits, fit.structure)
    return {(each.code, each.figures.get("measure")) for each in found}


def test_one_state_has_scipys_maximum_for_each_family():
    rng, size = np.random.default_rng(0), 1200
    laws = {
        "gaussian": (stats.norm, rng.normal(0.6, 0.5, size), {}),
        "student": (stats.t, 1 + rng.standard_t(3, size), {}),
        "lognormal": (stats.lognorm, rng.lognormal(0, 1, size), {"floc": 0}),
        "gamma": (stats.gamma, rng.gamma(1.5, 1, size), {"floc": 0}),
    }
    counts = rng.negative_binomial(2, 0.25, size)
    columns = {name: censored(values, 0.5, 3) for name, (_, values, _) in laws.items()}
    fit = one_state(
        [f"{name}:{name}" for name in (*laws, "negbinomial")], **columns, negbinomial=counts
    )

    def loss(size):
        return -stats.nbinom.logpmf(counts, size, size / (size + counts.mean())).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.1, 50))
    total, found, own = -best.fun, {}, estimates(fit)
    for name, (family, values, fixed) in laws.items():
        inside, below, above = values[abs(values - 1.75) <= 1.25], values < 0.5, values > 3
        data = stats.CensoredData(inside, left=0.5 * below[below], right=3.0 * above[above])
        law = family(*found.setdefault(name, family.fit(data, **fixed)))
        total += (
            law.logpdf(inside).sum() + below.sum() * law.logcdf(0.5) + above.sum() * law.logsf(3)
        )
    assert fit.log_likelihood == pytest.approx(total, abs=0.002) and not fit.warnings
    np.testing.assert_allclose(own["gaussian"][["intercept", "sd"]], found["gaussian"], 1e-3)
    np.testing.assert_allclose(own["student"], found["student"], 2e-3)
    np.testing.assert_allclose(
        own["lognormal"][["log_sd", "median"]], found["lognormal"][::2], 1e-3
    )
    np.testing.assert_allclose(own["gamma", "shape"], found["gamma"][0], 1e-3)
    np.testing.assert_allclose(own["negbinomial", "size"], best.x, 1e-3)
    drawn = lsm.simulate(fit, patients=400)
    for name in laws:
        for real, simulated in (("<0.5", "<=0.5"), (">3", ">=3")):
            share = (columns[name] == real).mean()
            assert (drawn[name] == simulated).mean() == pytest.approx(share, abs=0.03)
    for _, residuals in fit.residuals().iloc[:, 2:].items():
        assert stats.kstest(residuals, "norm").pvalue > 0.001


@pytest.mark.usefixtures("unwarned")
def test_only_a_family_that_does_not_suit_is_warned_of():
    rng, size = np.random.default_rng(0), 800
    fit = one_state(
        [
            "wide:poisson",
            "sound:poisson",
            "rare:poisson",
            "n:negbinomial",
            "t:student",
            "heap:student",
        ],
        wide=rng.negative_binomial(2, 0.25, size),
        sound=rng.poisson(6, size),
        rare=np.pad([1, 1, 3], (0, size - 3)),
        n=rng.binomial(20, 0.3, size),  # Narrower than Poisson, so the size has no maximum.
        t=rng.random(size),
        heap=rng.normal(size=size) * (rng.random(size) < 0.3),
    )
    assert checks(fit) == {("overdispersed", "wide"), ("variance-floor", "heap")}
    own = estimates(fit)
    assert 1e3 < own["n", "size"] < np.inf and 100 < own["t", "degrees_of_freedom"] <= 1000


@pytest.mark.usefixtures("unwarned")
def test_many_scores_are_simulated_as_they_are_and_a_state_on_a_bound_is_warned_of():
    def fitted(means):
        def measure(state, rng):
            logits = means[state] + 1.2 * rng.normal(size=5) + 0.7 * rng.normal()
            return {f"s{k}": score for k, score in enumerate(special.expit(logits).round(1))}

        table = cohorts.follow(lambda a, z: cohorts.RATES[a], measure, [*cohorts.RATES], 150, 10, 0)
        visits = lsm.read_visits(table, measures=[f"s{k}:bounded(0,1)" for k in range(5)])
        return table.iloc[:, 4:], lsm.fit(visits, 2, lags=0, restarts=1)

    scores, fit = fitted([-1, 2])
    assert not fit.warnings and not checks(fit) and "steps of 0.1." in fit.visits.notes[-1]
    drawn = lsm.simulate(fit, patients=1000)[scores.columns]
    assert set(drawn.to_numpy().ravel()) == set(scores.to_numpy().ravel())
    np.testing.assert_allclose(drawn.mean(), scores.mean(), atol=0.02)
    np.testing.assert_allclose(drawn.std(), scores.std(), rtol=0.03)
    _, fit = fitted([-1, 6])
    assert checks(fit) == {("coarse-scores", None)} and fit.log_likelihood < 0 and fit.converged


@pytest.mark.usefixtures("unwarned")
def test_censored_cells_reach_planning_advice_imputation_and_a_saved_result(tmp_path):
    def measure(state, rng):
        grade = rng.choice(["none", "mild", "severe"], p=[[0.6, 0.3, 0.1], [0.1, 0.3, 0.6]][state])
        return {"x": rng.normal([-1, 1][state], 0.7), "grade": grade}

    table = cohorts.follow(lambda a, z: cohorts.RATES[a], measure, [*cohorts.RATES], 200, 15, 0)
    table["x"] = censored(table.x, -0.5).mask(table.index % 13 == 5)
    visits = lsm.read_visits(table, measures=["x", "grade:ordinal"])
    fit = lsm.fit(visits, 2, lags=0, restarts=1)
    rows = fit.summary(robust=True).query("of == 'x'")
    assert (abs(rows.estimate - [-1, 1, 0.7, 0.7]) < 3 * rows.se).all()

    goal = {"utility": "-next.x", "criterion": lsm.Discounted(0.8), "method": "planning"}
    analysis = lsm.analyze(visits, fit, **goal)
    # The utility sees the limit, so resting is worth what a chain with those means is.
    means = [stats.norm(mean, 0.7).expect(lambda x: -max(x, -0.5)) for mean in (-1, 1)]
    generator = cohorts.generator(cohorts.RATES["rest"])
    step = np.mean([cohorts.expm(generator * gap) for gap in (1, 2, 3)], axis=0)
    rest = np.linalg.solve(np.eye(2) - 0.8 * step, step @ means).mean()
    value = analysis.evaluate("rest").value
    assert value.lower < rest < value.upper

    analysis.save(tmp_path / "result.lsm")
    loaded = lsm.load(tmp_path / "result.lsm")
    pd.testing.assert_frame_equal(loaded.fit.beliefs(loaded.visits), fit.beliefs(visits))
    new = pd.DataFrame({"patient": [1, 2], "time": 0, "x": ["<1", "1"], "grade": "mild"})
    advice = loaded.recommend(new)
    assert advice.recommended.tolist() == ["rest", "drug"]

    blank = visits.table.x.isna().to_numpy()
    for each in lsm.impute(visits, imputations=2):
        sides = sides_of(each.table, "x")
        assert sides[blank].any() and ((sides < 0) == (each.table.x == -0.5)).all()
