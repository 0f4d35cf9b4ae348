import numpy as np
import pandas as pd
import pytest

import lsm


def cohort(patients=300, length=8):
    """The drug reverses how x carries over, so an imputation without the treatment blurs that."""
    rng = np.random.default_rng(0)
    drug, x = rng.random((patients, length)) < 0.5, rng.normal(size=(patients, length))
    for visit in range(1, length):
        x[:, visit] = np.where(drug[:, visit - 1], -0.8, 0.8) * x[:, visit - 1] + 0.6 * x[:, visit]
    x, patient = x.ravel(), np.repeat(np.arange(patients), length)
    table = pd.DataFrame({"patient": patient, "time": np.arange(len(x)) % length, "x": x})
    table["treatment"], table["mood"] = (
        np.where(drug.ravel(), "drug", "rest"),
        rng.normal(size=len(x)),
    )
    for item in ("q1", "q2", "q3"):
        table[item] = np.digitize(table.mood + rng.normal(0, 0.5, len(x)), [-0.5, 0.5]).astype(
            float
        )
    table["total"] = table.q1 + table.q2 + table.q3
    table["site"] = np.array(["north", "south", "west"])[patient % 3]
    return table


@pytest.fixture(scope="module")
def case():
    truth, rng = cohort(), np.random.default_rng(1)
    table = truth.copy()
    table.loc[rng.random(len(table)) < 0.2, "x"] = np.nan
    table.loc[rng.random(len(table)) < np.where(table.q2 == 2, 0.7, 0.05), ["q1", "total"]] = np.nan
    table.loc[(table.time > 0) | (table.patient < 10), "site"] = None
    visits = lsm.read_visits(table, measures=["x", "total:binomial(6)"], covariates=["site"])
    return truth, visits, lsm.impute(visits, scores={"total": "q1 + q2 + q3"}, predictors=["mood"])


def test_blanks_take_recorded_values_and_nothing_else_changes(case):
    _, visits, completed = case
    for each in completed:
        assert each.table.where(visits.table.notna()).to_csv() == visits.table.to_csv()
        assert each.table.notna().all().all() and set(each.table.x) <= set(visits.table.x)
        assert (each.table.total == each.table.q1 + each.table.q2 + each.table.q3).all()
        assert (each.table.groupby("patient").site.nunique() == 1).all()
    assert not completed[0].table.x.equals(completed[1].table.x)


def test_it_removes_the_bias_of_complete_cases(case):
    truth, visits, completed = case
    assert visits.table.total.mean() < truth.total.mean() - 0.4
    assert np.mean([e.table.total.mean() for e in completed]) == pytest.approx(
        truth.total.mean(), abs=0.02
    )


def test_a_treatments_effect_is_not_diluted(case):
    def carry_over(table):
        rows = ((table.treatment == "drug") & (table.time < 7)).to_numpy()
        return np.polyfit(table.x[rows], table.x.shift(-1)[rows], 1)[0]

    truth, _, completed = case
    assert np.mean([carry_over(e.table) for e in completed]) == pytest.approx(
        carry_over(truth), abs=0.04
    )


def test_the_seed_settles_the_result(case):
    first, same, other = (lsm.impute(case[1], rounds=1, seed=seed)[0].table for seed in (1, 1, 2))
    assert first.equals(same) and not first.equals(other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scores": {"total": "q1 + q2"}}, "Row .* is not what 'q1 \\+ q2' gives"),
        ({"scores": {"total": "next.q1"}}, "one visit's columns"),
        ({"scores": {"total": "total"}}, "no item"),
        ({"predictors": ["moods"]}, "Did you mean 'mood'"),
        ({"imputations": 1}, "from 2"),
    ],
)
def test_bad_options_are_named(case, options, message):
    with pytest.raises(lsm.InputError, match=message):
        lsm.impute(case[1], **options)


def test_complete_data_are_refused():
    with pytest.raises(lsm.InputError, match="nothing to impute"):
        lsm.impute(lsm.read_visits(cohort(5), measures=["x"]))


def test_the_state_and_the_outcome_inform_imputation_and_are_not_filled():
    rng, count = np.random.default_rng(2), 600
    died, stage = rng.random(count).repeat(2) < 0.5, rng.integers(1, 3, 2 * count)
    truth = pd.DataFrame({"patient": np.arange(count).repeat(2), "time": [0, 1] * count})
    truth = truth.assign(died=died, end=3, stage=stage.astype(object), y=rng.normal(2 * stage))
    truth["x"] = rng.normal(2 * died)
    table, blank = truth.copy(), rng.random(count).repeat(2) < 0.4
    table.loc[blank, ["x", "y"]] = np.nan
    table.loc[:1, "stage"] = ["1|2", None]
    options = {"treatment": None, "terminal": "died", "end_time": "end"}
    visits = lsm.read_visits(table, measures=["stage:state", "x", "y"], **options)
    seen = visits.event_codes() == -1
    for each in lsm.impute(visits, imputations=2, rounds=3):
        assert each.table.stage.equals(visits.table.stage)
        assert each.table[~seen].equals(visits.table[~seen])
        filled = each.table[seen][blank]
        assert filled.x.groupby(died[blank]).mean().tolist() == pytest.approx([0, 2], abs=0.4)
        assert filled.y.groupby(stage[blank]).mean().tolist() == pytest.approx([2, 4], abs=0.4)
