"""What a fit warns of, and what it only notes."""

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.procedures.latent import checks
from lsm.procedures.latent.outliers import outlier_warnings
from tests import cohorts

pytestmark = pytest.mark.usefixtures("unwarned")


def refitted(visits, x):
    return lsm.fit(lsm.read_visits(visits.table.assign(x=x), measures=["x"]), 2)


def test_a_rate_at_zero_is_a_note_and_one_without_data_a_warning():
    rates = {"drug": [[0, 0], [0.5, 0]], "rest": [[0, 0.3], [0.1, 0]]}

    def measure(state, rng):
        return {"x": rng.normal(state - 0.5, 0.1)}

    frame = cohorts.follow(lambda a, z: rates[a], measure, list(rates), 100, 15, 0)
    frame.loc[frame.index[-1], "treatment"] = "untried"
    fit = lsm.fit(lsm.read_visits(frame, measures=["x"]), 2)
    assert fit.converged
    assert fit.rates().identified.tolist() == [False, True, True, True, False, False]
    assert fit.rates().se.isna().tolist() == [True, False, False, False, True, True]
    (note,), (warning,) = fit.notes, fit.warnings
    assert "'rate 1>2 under treatment drug'." in note and f"Note: {note}" in repr(fit)
    assert "Too few visits" in warning and "rate 2>1 under treatment untried" in warning


@pytest.mark.parametrize(
    ("parameter", "estimate", "cause"),
    [
        ("initial", 1e-5, "boundary"),
        ("probability", 1 - 1e-6, "boundary"),
        ("mean", 1e-6, "boundary"),
        ("rate", 1e-3, "boundary"),  # Less than one move, but not less than a tenth of one.
        ("initial", 0.3, "flat"),
        ("lag", 0.0, "flat"),
        ("rate", 0.1, "flat"),
        ("rate", 50.0, "fast"),
    ],
)
def test_only_a_boundary_excuses_a_missing_standard_error(fitted, parameter, estimate, cause):
    row = {"parameter": parameter, "of": "drug", "by": None, "state": 1, "to": 2}
    rows = pd.DataFrame([row | {"estimate": estimate, "identified": False}])
    beliefs = fitted.joint_beliefs()
    assert [*checks._causes(rows, fitted.model, beliefs, fitted.visits, fitted.structure)] == [
        cause
    ]


def test_states_without_memory_warn_of_infinite_rates(visits):
    fit = refitted(visits, np.random.default_rng(0).permutation(visits.table.x))
    assert "run to infinity" in fit.warnings[0] and not fit.notes


def test_a_duplicated_state_warns(fitted):
    table, beliefs = fitted.summary(), fitted.beliefs().iloc[:, 2:].to_numpy()
    assert not list(checks._spare_states(table, beliefs, fitted.visits))
    table.loc[table.parameter == "intercept", "estimate"] = [1.0, 1.02]
    (warning,) = checks._spare_states(table, beliefs, fitted.visits)
    assert "tells states 1 and 2 apart" in warning


def test_a_collapsed_state_is_named(visits):
    fit = refitted(visits, visits.table.x.clip(lower=0))
    assert "state 1 the variance of 'x' fell to its floor" in fit.warnings[0]
    assert "closed in on 0 in rows" in fit.warnings[0] and "sd of x" not in "".join(fit.warnings)
    assert np.isfinite(fit.beliefs().iloc[:, 2:]).all(axis=None)


@pytest.mark.parametrize(
    ("codes", "named"),
    [
        ({102: -999}, "-999 in row 102."),
        ({6: -999, 51: 99, 201: -999}, "-999 in rows 6, 201; 99 in row 51."),
        (dict.fromkeys(range(1, 1500, 60), -999), "481, 541 and 15 more."),
    ],
)
def test_codes_that_capture_a_state_are_named(visits, codes, named):
    x = visits.table.x.copy()
    x[list(codes)] = list(codes.values())
    warning, *others = refitted(visits, x).warnings
    assert "'x'" in warning and named in warning and "--missing x=-999" in warning
    assert "fewer states" not in " ".join([warning, *others])


@pytest.mark.parametrize(
    ("family", "draw", "code"),
    [
        ("poisson", lambda rng: rng.poisson(3, 1500), 99),
        ("binomial(100)", lambda rng: rng.binomial(100, 0.2, 1500), 99),
        ("categorical", lambda rng: rng.integers(1, 6, 1500), 9),
        ("gaussian", lambda rng: rng.normal(130, 15, 1500), 0),
        ("gaussian", lambda rng: rng.lognormal(0, 1, 1500), -999),
        ("poisson", lambda rng: rng.poisson([1, 30] * 750), 999),
    ],
)
def test_codes_are_found_in_any_family_and_only_codes(visits, family, draw, code):
    def found(x, captured):
        read = lsm.read_visits(visits.table.assign(x=x), measures=[f"x:{family}"])
        return list(outlier_warnings(read, np.eye(2)[1 * captured]))

    x = draw(np.random.default_rng(0))
    assert not found(x, x > np.median(x))
    x[:30] = code
    (warning,) = found(x, x == code)
    assert f"state 2: {code} in rows 1, 2," in warning and f"add --missing x={code} to" in warning
