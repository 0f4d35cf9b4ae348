"""Exact times, formulas and constraints: against msm on simulated sets, and their bad input."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.api.fitting import plan_fit
from lsm.cli import flags
from lsm.procedures.latent.histories import exact_time_warnings
from tests import references

FOLDER, MSM = references.FOLDER / "options", references.msm("options")
STAGES = {"treatment": None, "measures": ["state:state"], "terminal": "state == 3"}
STAGES["covariates"] = ["entry", "sex", "site"]
AT = {"entry": 72, "sex": 1, "site": "b"}
# Each model's table, and its options of `read_visits` and of `fit`.
MODELS = {
    "watched": ("options/watched.csv", STAGES | {"exact_times": True}, {}),
    "mixed": ("options/mixed.csv", STAGES | {"exact_times": "exact"}, {"rate_covariates": ["sex"]}),
    "interaction": ("options/visits.csv", STAGES, {"rate_covariates": ["~ entry * sex + site"]}),
    "spline": ("options/visits.csv", STAGES, {"rate_covariates": ["~ ns(entry, df = 3)"]}),
    "bases": (
        "options/visits.csv",
        STAGES,
        {"rate_covariates": ["~ bs(entry, 4): 1>2", "~ sex * site: 2>1", "~ log(entry): 2>died"]},
    ),
    "equal": (
        "options/visits.csv",
        STAGES,
        {
            "rate_covariates": ["sex"],
            "equal": [f"{kind} 1>died = {kind} 2>died" for kind in ("rate", "rate_ratio of sex")],
        },
    ),
    "fixed": ("options/visits.csv", STAGES, {"fixed": {"rate 2>1": 0.2}}),
    "hidden": (
        "death/visits.csv",
        {"treatment": None, "measures": ["x"], "terminal": "died"},
        {"lags": 0, "equal": ["sd of x", "rate 1>2 = rate 2>1"]},
    ),
    "errors": (
        "misclassified/visits.csv",
        references.MULTISTATE["misclassified"][0] | {"treatment": None},
        {
            "states": 3,
            "transitions": "adjacent",
            "equal": [
                "probability of stage by 2 in state 1 = probability of stage by 2 in state 3",
                "probability of stage by 1 in state 2 = probability of stage by 3 in state 2",
            ],
        },
    ),
}


@cache
def read(name):
    return lsm.read_visits(references.FOLDER / MODELS[name][0], **MODELS[name][1])


@cache
def fitted(name):
    return lsm.fit(read(name), **{"states": 2} | MODELS[name][2])


def assert_as_msm(estimate, se, known):
    expected, errors = np.array(known["estimate"]), np.array(known["se"])
    np.testing.assert_allclose(se, errors, rtol=0.01, atol=1e-12)
    assert (abs(estimate - expected) <= 0.01 * errors + 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_default_fit_reaches_msms_maximum_and_standard_errors(name, tmp_path):
    fit, known = fitted(name), MSM[name]
    assert fit.converged and not fit.warnings and fit.parameter_count == known["parameters"]
    assert fit.log_likelihood == pytest.approx(known["log_likelihood"], abs=0.001)
    fit.save(tmp_path / "fit.lsm")
    at = {key: AT[key] for key in fit.structure.rate_covariates}
    rows = lsm.load(tmp_path / "fit.lsm").summary(covariates=at or None).groupby("parameter")
    for kind in {"rate", "sd"} & set(known):
        assert_as_msm(rows.get_group(kind).estimate, rows.get_group(kind).se, known[kind])
    if "log_rate_ratio" in known:
        ratios, logs = rows.get_group("rate_ratio"), pd.DataFrame(known["log_rate_ratio"])
        logs = logs[logs.se > 0]  # msm lists a covariate on every move, and products last.
        ratios = ratios.sort_values("of", key=lambda of: of.str.count(":"), kind="stable")
        assert_as_msm(np.log(ratios.estimate.to_numpy()), ratios.se / ratios.estimate, logs)


@pytest.mark.slow
def test_the_moves_and_the_chances_of_reaching_a_state_are_msms():
    counts = fitted("fixed").observed_moves()
    assert counts["count"].tolist() == np.ravel(MSM["moves"]).tolist()
    for name, horizon in {"soon": 5, "ever": np.inf}.items():
        found = fitted("watched").passage_probabilities(horizon=horizon)
        expected = np.array(MSM["passage"][name])[~np.eye(2, 3, dtype=bool)]
        np.testing.assert_allclose(found.estimate, expected, rtol=1e-4)


@pytest.mark.slow
def test_new_data_are_coded_with_the_fitted_knots_and_levels():
    fit, table = fitted("bases"), pd.read_csv(FOLDER / "visits.csv")
    some = (table.entry < 60) & (table.site != "a")
    parts = fit.score(table[some]) + fit.score(table[~some])
    assert parts == pytest.approx(fit.log_likelihood, abs=1e-8)
    terms = fit.summary().query("parameter == 'rate_ratio'")
    np.testing.assert_allclose(fit.hazard_ratios().estimate, terms.estimate)


@pytest.mark.slow
def test_only_fits_that_are_nested_are_tested():
    visits, equal = read("equal"), MODELS["equal"][2]["equal"]
    plain = lsm.fit(visits, 2, equal=equal[:1])
    assert plain.likelihood_ratio_test(fitted("equal")).df.item() == 3
    assert plain.likelihood_ratio_test(fitted("spline")).df.item() == 13
    assert fitted("equal").likelihood_ratio_test(fitted("interaction")).df.item() == 18
    for one, other in [("fixed", "equal"), ("spline", "interaction"), ("equal", "bases")]:
        with pytest.raises(lsm.InputError, match="not nested"):
            fitted(one).likelihood_ratio_test(fitted(other))
    with pytest.raises(lsm.InputError, match="no posterior"):
        plain.sample()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equal": ["rate 1>3 = rate 2>1"]}, "No parameter is called 'rate 1>3'"),
        ({"equal": ["rate 1>2"]}, "names one parameter"),
        ({"equal": ["rate 1>2 = sojourn in state 1"]}, "different kinds"),
        ({"fixed": {"rate 1>2": 0}}, "boundary"),
        ({"fixed": {"sojourn in state 1": 3}}, "not linear"),
        ({"fixed": {"rate": 0.1}}, "nothing to fit"),
        ({"fixed": {"rate 1>2": 1, "rate 2>1": 2}, "equal": ["rate 1>2=rate 2>1"]}, "No values"),
    ],
)
def test_a_constraint_that_cannot_be_held_is_refused(options, message):
    with pytest.raises(lsm.InputError, match=message):
        lsm.fit(read("fixed"), 2, **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ open('made', 'w')", "cannot have"),
        ("~ {entry + 1}", "cannot have"),
        ("~ ns(entry, df=len('abc'))", "cannot have"),
        ("~ entry +", "Cannot read"),
        ("~ entry | sex", "Cannot read"),
        ("~ entry - 1", "intercept"),
        ("~ weight * sex", "weight"),
        ("~ log(sex)", "not a finite number"),
        ("~ ns(site, 2)", "labels"),
        ("~ ns(sex, 3)", "too few distinct"),
        ("~ ns(entry, knots=c(20, 60))", "inside the range"),
        ("~ entry + ns(entry, 3)", "follows from the terms before"),
    ],
)
def test_a_formula_is_never_run_and_a_bad_one_is_named(formula, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(lsm.InputError, match=message):
        plan_fit(read("fixed"), states=2, rate_covariates=[formula])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("ours", "width"),
    [
        ("poly(entry, 3)", 3),
        ("entry + I(entry^2)", 2),
        ("sex + entry:site", 4),
        ("(entry + sex + site)^2", 9),
        ("site / entry", 5),
        ("bs(entry, df=5) * sex", 11),
    ],
)
def test_a_formula_spans_what_formulaics_own_matrix_does(ours, width):
    import formulaic

    table = pd.read_csv(FOLDER / "visits.csv").query("state < 3")
    visits = lsm.read_visits(table, **STAGES | {"terminal": None})
    found = plan_fit(visits, states=2, rate_covariates=[f"~ {ours}"])[0].rate_columns(visits)
    theirs = formulaic.model_matrix(ours.replace("entry^2", "entry**2"), table).to_numpy(float)
    theirs = theirs[table.patient.duplicated(keep="last")]
    assert found.shape[1] == width == theirs.shape[1] - 1
    np.testing.assert_allclose(theirs @ np.linalg.lstsq(theirs, found)[0], found, atol=1e-6)


def test_rows_at_the_times_of_moves_are_noticed_and_visits_are_not():
    table = pd.read_csv(FOLDER / "watched.csv")
    moves = table[(table.state.diff() != 0) | (table.time == 0) | (table.time.shift(-1) == 0)]
    [found] = exact_time_warnings(lsm.read_visits(moves, **STAGES))
    assert found.code == "looks-like-exact-times"
    for visits in (lsm.read_visits(moves, **STAGES, exact_times=True), read("fixed")):
        assert not list(exact_time_warnings(visits))


def test_exact_times_need_known_states_and_value_no_regime():
    table = pd.read_csv(FOLDER / "watched.csv", dtype={"state": str})
    with pytest.raises(lsm.InputError, match="COLUMN:state"):
        lsm.read_visits(table, treatment=None, measures=["entry"], exact_times=True)
    with pytest.raises(lsm.InputError, match="neither yes nor no"):
        lsm.read_visits(table.assign(exact=2), **STAGES, exact_times="exact")
    treated = table.assign(treatment=table.sex)
    treated = lsm.read_visits(treated, **STAGES | {"treatment": "treatment"}, exact_times=True)
    with pytest.raises(lsm.InputError, match="not visits"):
        lsm.analyze(treated, None, utility="1", half_life=3)
    table.loc[1, "state"] = "1|2"
    with pytest.raises(lsm.InputError, match="whether there was a move"):
        lsm.read_visits(table, **STAGES, exact_times=True)


def test_the_flags_give_the_options_and_name_a_formulas_columns():
    given = ["~ ns(entry, 2) * factor(sex): 1>2", "site"]
    model = flags.ModelFlags(rate_covariates=given, frailty_on="1>2", fixed=["rate 1>2 = 0.1"])
    structure, _ = plan_fit(
        lsm.read_visits(FOLDER / "visits.csv", **STAGES | {"covariates": sorted({*model.columns})}),
        states=2,
        **model.keywords(),
    )
    assert structure.fixed == (("rate 1>2", 0.1),) and structure.frailty.sum() == 1
    assert len(structure.term_names) == 7 and "sex=1" in structure.term_names
    assert flags.ReadingFlags(exact_column="exact").keywords()["exact_times"] == "exact"
