"""The code that a report prints makes the same calls again. No model is fitted to find that out."""

import inspect
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.api.analyzing import make_settings
from lsm.api.fitting import plan_fit
from lsm.procedures.results.repeat import python_code
from tests import cohorts

RNG = np.random.default_rng(0)
TABLE = cohorts.two_states().pipe(
    lambda t: t.assign(
        y=RNG.binomial(3, 0.5, len(t)),
        site=t.patient % 3,
        dose=pd.Categorical(t.patient % 4),
        stage=1 + (t.x > 0),
        sure=RNG.binomial(1, 0.2, len(t)),
        sudden=RNG.binomial(1, 0.2, len(t)),
        chance=0.5,
        ward=t.patient % 12,
        stands_for=1.0 + t.patient % 2,
        end=t.groupby("patient").time.transform("max") + 1,
        outcome=np.array(["died", "home", ""])[t.patient % 3],
    )
)
RENAMED = {"patient": "id", "time": "day", "treatment": "arm"}
# Between them, these set every option that bears on a result.
CASES = {
    "no treatment": ({"treatment": None, "measures": ["x"]}, {}, None),
    "latent": (
        RENAMED
        | {"measures": ["x", "y:binomial(3)"], "ties": "last", "missing": [-999, "x=99"]}
        | {"covariates": ["z", "site:categorical", "dose:gaussian"], "prompted": "sudden"},
        {"classes": 2, "lags": 0, "covariance": "diagonal", "centre": True, "seed": 3}
        | {"rate_covariates": ["z: 1>2"], "rate_changes": [5.5], "initial_covariates": ["site"]}
        | {"emission_covariates": ["x: z"], "restarts": 2, "max_iterations": 50}
        | {"treatment_shift": True, "shrink": True}
        | {"treatment_design": pd.DataFrame({"mg": [10, 0]}, ["drug", "rest"])},
        {"criterion": lsm.Average(), "policy": "nudge", "odds": 2.5, "basis": "radial"}
        | {"propensity": "chance", "feasible": {"drug": "x > 0"}, "reference": "all", "seed": 4}
        | {"floor": 0.1, "weighting": "equal", "sticky": False, "value_degree": 2, "folds": 3}
        | {"level": 0.9, "method": "planning", "estimator": "doubly-robust"}
        | {"negative_control": "sure", "harm": "next.y", "harm_limit": 2.5, "subgroups": "z > 0"}
        | {
            "rules": {"r": "'drug' if x > 0 else 'rest'"},
            "tree_columns": ["x"],
            "outcome_times": 3,
        },
    ),
    "events": (
        {"measures": ["stage:misclassified"], "certain": "sure"}
        | {"terminal": "outcome", "end_time": "end", "event_times": "interval"}
        | {"cluster": "ward", "weights": "stands_for"},
        {"transitions": "1>2,2>died", "errors": "1>2", "care_sees_state": True},
        {"half_life": 3, "horizon": 9, "cost": {"drug": 0.5}}
        | {"terminal_utility": {"home": 1.5, None: -1}},
    ),
    "wide intervals": ({"measures": ["x"], "wide": True, "stop": "stop"}, {}, None),
    "as in msm": (
        {"measures": ["stage:state"], "covariates": ["z", "site"], "exact_times": "sure"},
        {"rate_covariates": ["~ ns(z, 2) * site: 1>2"], "advancing": {"z": 0.01}}
        | {"frailty": "2>1", "frailty_nodes": 9}
        | {"equal": ["rate 1>2"], "fixed": {"frailty_sd": 0.5}},
        None,
    ),
    "values in the criterion": (
        {"measures": ["x"]},
        {},
        {"criterion": lsm.Discounted(0, terminal_utility={"died": 2}), "variance": "printed"}
        | {"regimes": {"one": {"rest": "x < 0", "drug": True}, "a b": np.sign, "c": np.abs}},
    ),
}
NOT_IN_A_RESULT = {"dates", "decimal", "encoding", "sheet", "exclude", "devices", "progress"}
USERS_OWN_CODE = {"emissions", "policy_class", "value_model"}


def same(a, b):
    np.testing.assert_equal(*({f.name: getattr(x, f.name) for f in fields(x)} for x in (a, b)))


@pytest.mark.parametrize("case", CASES)
def test_every_option_comes_back(case, analysis, monkeypatch, unwarned):
    def fit(visits, **options):
        structure, settings = plan_fit(visits, **options)
        return replace(analysis.fit, visits=visits, structure=structure, settings=settings)

    def analyze(visits, fit, **options):
        return replace(analysis, visits=visits, fit=fit, settings=make_settings(**options))

    reading, model, goal = CASES[case]
    table = TABLE.rename(columns=RENAMED) if "patient" in reading else TABLE
    if "wide" in reading:
        table = table.drop_duplicates("patient")[["patient", "treatment"]]
        table = table.assign(x_0=table.patient, stop_0=2, x_2=1.0, stop_2=5)
    fitted = fit(visits := lsm.read_visits(table, **reading), states=2, **model)
    result = analyze(visits, fitted, utility="1", **goal) if goal else fitted
    monkeypatch.setattr(lsm, "fit", fit)
    monkeypatch.setattr(lsm, "analyze", analyze)
    names = {"your_table": table, "your_regimes_a_20b": np.sign, "your_regimes_c": np.abs}
    exec(python_code(result), names)
    assert names["visits"].schema == visits.schema and names["fit"].settings == fitted.settings
    pd.testing.assert_frame_equal(names["visits"].table, visits.table)
    same(names["fit"].structure, fitted.structure)
    if goal:
        same(names["analysis"].settings, result.settings)


@pytest.mark.parametrize(("place", "name"), list(enumerate(["read_visits", "fit", "analyze"])))
def test_the_cases_leave_out_no_option(place, name):
    options = inspect.signature(getattr(lsm, name)).parameters.values()
    optional = {each.name for each in options if each.default is not each.empty}
    tried = set().union(*(case[place] or () for case in CASES.values()))
    assert optional - tried <= NOT_IN_A_RESULT | USERS_OWN_CODE
