"""Sites and sampling weights, against copies of patients, refits and closed forms."""

import numpy as np
import pandas as pd
import pytest
import scipy

import lsm
from lsm.core.panel.units import Units
from lsm.data.reading import conform
from lsm.procedures.analysis.bootstrap import draw, resample
from lsm.procedures.checks.scores import Scores
from tests import cohorts

pytestmark = pytest.mark.usefixtures("unwarned")
TABLE = cohorts.two_states().pipe(
    lambda t: t.assign(
        site="ward " + (t.patient % 20).astype(str),
        w=1.0 + (t.groupby("patient").x.transform("mean") > 0),
    )
)
# Long gaps that a closing row cuts short give the censoring weights something to do.
LAST = TABLE.groupby("patient").time.transform("max")
MORTAL = TABLE.assign(died=(TABLE.patient % 3 == 0) * 1, end=LAST + 0.5 + TABLE.patient % 4 / 2)
RULE = {"rule": {"drug": "x > 0", "rest": True}}


def read(table=TABLE, **options):
    ends = {"terminal": "died", "end_time": "end"} if "died" in table else {}
    return lsm.read_visits(table, measures=["x"], **ends, **options)


def with_copies(table, times):
    """Each patient `times` times, all at their own site."""
    copies = [
        table[times > k].assign(patient=lambda t, k=k: t.patient + 1000 * k) for k in range(3)
    ]
    return pd.concat(copies, ignore_index=True)


def analyse(visits, fit=None, **options):
    options = {"utility": "-next.x", "half_life": 4, "value_degree": 1, "sticky": False} | options
    return lsm.analyze(visits, fit, **options)


def ends(estimate):
    return [estimate.estimate, estimate.lower, estimate.upper]


@pytest.mark.parametrize("seed", range(5))
def test_the_errors_of_a_weighted_mean_are_the_jackknifes(seed):
    rng = np.random.default_rng(seed)
    site, weight = np.sort(np.r_[:7, rng.geometric(0.3, 60) % 7]), rng.gamma(2, size=67)
    values, weight = rng.normal(size=7)[site] + rng.normal(size=67), weight / weight.mean()
    mean = np.average(values, weights=weight)
    without = [np.average(values, weights=weight * (site != each)) for each in range(7)]
    units = Units(site, weight)
    found = units.errors(weight * (values - mean) / 67)
    np.testing.assert_allclose(found, (mean - np.array(without)) * (6 / 7) ** 0.5)
    assert 1 < units.freedom < 6 == pytest.approx(Units(np.arange(70) % 7, np.ones(70)).freedom)


def test_a_score_test_between_sites_is_hotellings():
    terms = np.random.default_rng(0).normal(0.4, size=(14, 5))
    square = 14 * terms.mean(0) @ np.linalg.solve(np.cov(terms.T), terms.mean(0))
    p_value = Scores(terms, terms, None, np.ones(14)).test()[2]
    assert p_value == pytest.approx(scipy.stats.f.sf(square * 9 / (5 * 13), 5, 9))
    assert Scores(terms[:6], terms[:6], None, np.ones(6)).test()[1] == 0


@pytest.mark.parametrize(
    ("column", "row", "value", "message"),
    [
        ("site", 20, "ward 3", r"Row 2\d \(patient 1\).*one site"),
        ("site", 20, None, "needs its patient's site"),
        ("w", 20, 7.0, "one sampling weight"),
        ("w", 20, np.nan, "needs its patient's sampling weight"),
        ("w", slice(15, 29), -1.0, "not a weight above 0"),
        ("w", slice(15, 29), 0.0, "not a weight above 0"),
        ("w", 20, "heavy", "heavy"),
        ("site", slice(30, None), "ward 0", "too few sites.*2, where at least 5"),
    ],
)
def test_a_bad_site_or_weight_is_named(column, row, value, message):
    table = TABLE.astype({column: object})
    table.loc[row, column] = value
    with pytest.raises(lsm.InputError, match=message):
        read(table, cluster="site", weights="w")


def test_reading(tmp_path):
    with pytest.raises(lsm.InputError, match="no column 'ward' to use as the site"):
        read(cluster="ward")
    (path := tmp_path / "visits.csv").write_text(
        TABLE.assign(site=[f"1.{each + 1}" for each in TABLE.patient]).to_csv(index=False)
    )
    visits = lsm.read_visits(path, cluster="SITE", weights="W")
    assert len(visits.units().shares) == 100 and not visits.warnings  # 1.1 is not 1.10.
    assert [each.name for each in visits.schema.measures] == ["x", "open"]
    assert conform(TABLE.drop(columns=["site", "w"]), visits.schema).units() is None
    lopsided = TABLE.assign(site=TABLE.site.where(TABLE.patient < 50, "big"))
    for cluster in ("site", "patient"):
        found = read(lopsided, cluster=cluster, covariates=["site"]).warnings
        assert [each.code for each in found] == ["few-sites"] * (cluster == "site")


def test_the_bootstrap_draws_whole_sites():
    visits = read(cluster="site", weights="w")
    drawn, sites = draw(visits, np.random.default_rng(0))
    units = (copy := resample(visits, drawn, sites)).units()
    assert len(units.shares) == 20 > copy.table.site.nunique()
    assert (np.bincount(units.site) == 5).all()
    assert (pd.Series(drawn % 20).groupby(units.site).nunique() == 1).all()


def test_an_imputation_that_ignores_the_sampling_says_so():
    visits = read(TABLE.assign(x=TABLE.x.where(TABLE.index % 9 > 0)), cluster="site", weights="w")
    for predictors, codes in [([], ["sampling-ignored"]), (["site", "w"], [])]:
        one, _ = lsm.impute(visits, predictors=predictors, imputations=2, rounds=1)
        assert [each.code for each in one.warnings] == codes
        np.testing.assert_array_equal(one.units(), visits.units())


@pytest.fixture(scope="module")
def weighted_fit():
    return lsm.fit(read(cluster="site", weights="w"), 2, lags=0, restarts=2)


@pytest.mark.slow
def test_what_needs_independent_patients_is_refused(weighted_fit):
    with pytest.warns(lsm.ResultWarning, match="simulated patients are independent"):
        lsm.simulate(weighted_fit, patients=5)
    with pytest.raises(lsm.InputError, match="A posterior takes the patients to be independent"):
        weighted_fit.sample()
    with pytest.raises(lsm.InputError, match="likelihood-ratio test takes"):
        weighted_fit.likelihood_ratio_test(weighted_fit)
    with pytest.raises(lsm.InputError, match="printed variance takes"):
        analyse(weighted_fit.visits, half_life=None, criterion=lsm.Average(), variance="printed")
    with pytest.raises(lsm.InputError, match="differ in their cluster or weights"):
        analyse(read(), weighted_fit)


@pytest.mark.slow
def test_a_weight_of_two_fits_as_a_copy_at_the_same_site(weighted_fit, tmp_path):
    copied = lsm.fit(read(with_copies(TABLE, TABLE.w), cluster="site"), 2, lags=0, restarts=2)
    weighted_fit.save(tmp_path / "fit.lsm")
    ours, theirs = lsm.load(tmp_path / "fit.lsm").summary(), copied.summary()
    figures = ["estimate", "se", "lower", "upper"]
    np.testing.assert_allclose(ours[figures], theirs[figures], rtol=0.01, atol=1e-3)
    times = TABLE.w.mean()
    assert weighted_fit.log_likelihood * times == pytest.approx(copied.log_likelihood, abs=0.01)
    mean = ours[ours.parameter == "intercept"].iloc[0]
    assert (mean.upper - mean.estimate) / mean.se > scipy.stats.t.ppf(0.975, 19)


@pytest.mark.slow
def test_copies_at_one_site_do_not_narrow_an_interval():
    tripled = with_copies(TABLE, 3 + 0 * TABLE.w)
    once, thrice = (analyse(read(t, cluster="site"), regimes=RULE) for t in (TABLE, tripled))
    for name in ("value", "observed_value", "gain"):
        assert ends(getattr(thrice, name)) == pytest.approx(ends(getattr(once, name)), rel=2e-3)
    assert (pd.Series(once._folds.fold).groupby(np.arange(100) % 20).nunique() == 1).all()
    ours, theirs = (each.checks().set_index("name").p_value for each in (once, thrice))
    assert ours["memory"] == pytest.approx(theirs["memory"], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "options"),
    [
        (TABLE, {"half_life": None, "criterion": lsm.Discounted(0.8)}),
        (MORTAL, {"estimator": "doubly-robust"}),
    ],
)
def test_a_weight_of_two_gives_the_values_of_a_copy(table, options):
    found = []
    for visits in (
        read(table, cluster="site", weights="w"),
        read(with_copies(table, table.w), cluster="site"),
    ):
        fit = lsm.fit(visits, 2, lags=0, restarts=2)
        found.append(analyse(visits, fit, regimes=RULE, **options))
    ours, theirs = found
    slack = 0.02 * ours.gain.se
    assert ours.observed_value.estimate == pytest.approx(theirs.observed_value.estimate, abs=1e-3)
    assert ours.gain.estimate == pytest.approx(theirs.gain.estimate, abs=slack)
    assert ours.gain.se == pytest.approx(theirs.gain.se, abs=slack)
    if table is MORTAL:
        curves = [each.fit.kaplan_meier(times=[28, 32]).select_dtypes(float) for each in found]
        np.testing.assert_allclose(*curves, rtol=0.01)
