"""Multi-state fits: against msm on four simulated sets, and each part with the others."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm import core
from lsm.api.fitting import plan_fit
from lsm.procedures.latent.fitting import refit
from lsm.procedures.latent.structure import usable_visits
from tests import references

STAGES = {"measures": ["stage:state"], "terminal": "died"}


def table(name):
    return pd.read_csv(references.FOLDER / name / "visits.csv", dtype={"stage": str})


def at_msms_estimates(name):
    known = references.msm(name)
    generators = np.array([known["rates"][arm]["estimate"] for arm in "ab"])
    states = references.MULTISTATE[name][1]["states"]
    rates = core.Rates.from_matrices(*np.dsplit(generators[:, :states], [states]))
    if name == "observed":
        return core.LatentModel.from_parameters(np.ones(3), rates, [core.Observed(3)])
    initial = known["initial"]["estimate"]
    if name == "misclassified":
        errors = core.Misclassified.from_parameters(known["misclassification"]["estimate"])
        return core.LatentModel.from_parameters(initial, rates, [errors])
    x = {key: np.array(each["estimate"])[:, None] for key, each in known["x"].items()}
    normal = core.Gaussian.from_parameters(x["mean"], x["sd"][:, None] ** 2)
    if name == "death":
        return core.LatentModel.from_parameters(initial, rates, [normal])
    slopes = np.array([each["estimate"] for each in known["log_rate_ratios"].values()])
    rates = replace(rates.with_covariates([0, 0], [1, 1]), slopes=slopes[:, *rates.moves])
    normal = replace(normal, shift=core.Shift.from_slopes(x["w"]))
    y = core.Binomial.from_parameters(known["y"]["probability"]["estimate"])
    on_g = np.array([[-known["initial_logit"]["g"]["estimate"] / np.sqrt(2)]])
    return replace(
        core.LatentModel.from_parameters(initial, rates, [normal, y]), initial_slopes=on_g
    )


@pytest.mark.parametrize("name", references.MULTISTATE)
def test_the_likelihood_at_msms_estimates_is_msms(name, float64):
    visits = references.visits(name)
    panel = plan_fit(visits, **references.MULTISTATE[name][1])[0].panel(visits)
    found = core.log_likelihood(at_msms_estimates(name), panel)
    assert found == pytest.approx(references.msm(name)["log_likelihood"], abs=1e-7)


def msms_rows(name, fit):
    """For each kind of parameter, msm's estimates and standard errors in the summary's order."""
    known, moves = references.msm(name), fit.model.rates.moves

    def pair(*entries, at=...):
        return np.array(
            [np.ravel([np.array(e[k])[at] for e in entries]) for k in ("estimate", "se")]
        )

    def ratio(logs):
        return np.exp(logs[0]) * np.array([np.ones_like(logs[1]), logs[1]])

    rows = {"initial": pair(known["initial"])} if "initial" in known else {}
    rows["rate"] = pair(*known["rates"].values(), at=moves)
    if name == "observed":
        rows["sojourn"] = pair(*known["sojourn"].values())
    if "x" in known:
        rows |= {"intercept": pair(known["x"]["mean"]), "sd": pair(known["x"]["sd"])}
    if name == "misclassified":
        rows["probability"] = pair(known["misclassification"], at=np.eye(3)[::-1] * [1, 0, 1] == 0)
        rows["probability"][1, 2:5] = np.nan  # msm's are not the delta method's in this row.
    if name == "covariates":
        rows["rate_ratio"] = ratio(pair(*known["log_rate_ratios"].values(), at=moves))
        rows["initial_odds_ratio"] = ratio(pair(known["initial_logit"]["g"]))
        rows |= {"slope": pair(known["x"]["w"]), "probability": pair(known["y"]["probability"])}
    return rows


@pytest.mark.slow
@pytest.mark.parametrize("name", references.MULTISTATE)
def test_a_default_fit_reaches_msms_maximum_and_standard_errors(name, float64):
    fit, known = (
        lsm.fit(references.visits(name), **references.MULTISTATE[name][1]),
        references.msm(name),
    )
    assert fit.converged and not fit.warnings
    assert fit.log_likelihood == pytest.approx(known["log_likelihood"], abs=1e-5)
    summary = fit.summary(covariates={"z": 0} if name == "covariates" else None)
    for parameter, (estimate, se) in msms_rows(name, fit).items():
        rows, given = summary[summary.parameter == parameter], ~np.isnan(se)
        assert (abs(rows.estimate - estimate) < 0.002 * rows.se).all(), parameter
        np.testing.assert_allclose(rows.se[given], se[given], rtol=1e-3, err_msg=parameter)
    residuals = fit.residuals().iloc[:, 2:]
    assert (residuals.mean().abs() < 0.07).all() and ((residuals.std() - 1).abs() < 0.05).all()


@pytest.fixture(scope="module")
def graded():
    """Stages 0 to 2, whose labels are not their positions, and two numbered events."""
    frame = table("observed").query("patient <= 60")
    stage = frame.stage.map({"1": "0", "2": "1", "3": "2", "2|3": "1|2"})
    frame = frame.assign(stage=stage, died=frame.died * (2 + frame.patient % 2), z=frame.time % 1)
    return lsm.read_visits(frame.assign(flat=1), **STAGES, covariates=["z", "flat"])


def test_moves_are_read_in_the_users_labels(graded):
    options = {"transitions": "0>1, 1>2, 2>died=2", "rate_covariates": ["z: 0>1", "Z: 1>3"]}
    structure = plan_fit(graded, states=3, **options, rate_changes=[5, "2"])[0]
    assert structure.targets == (0, 1, 2, "died=2", 3)
    assert structure.moves.tolist() == [[0, 1, 0, 0, 1], [0, 0, 1, 0, 1], [0, 0, 0, 1, 1]]
    again = structure.covariate_options(graded.schema)
    assert (again["rate_covariates"], again["rate_changes"]) == (["z: 0>1,1>3"], [2, 5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": 4}, "number of states is fixed at its 3 levels"),
        ({"transitions": "3>0"}, "Cannot read the transition '3>0'"),
        ({"transitions": "adjacent", "rate_covariates": ["z: 0>2"]}, "0>2, which the model does"),
        ({"rate_covariates": ["flat"]}, "'flat' is constant"),
        ({"rate_changes": [500]}, "at 500 leaves a period in which nobody is followed"),
        ({"rate_changes": ["soon"]}, "must be a number"),
        ({"errors": "all"}, "misclassified"),
        ({"emission_covariates": ["z"]}, "no measure to shift"),
        ({"initial_covariates": ["z"]}, "conditional on the first state"),
    ],
)
def test_options_that_cannot_hold_are_refused(graded, options, message):
    with pytest.raises(lsm.InputError, match=message):
        lsm.fit(graded, **{"states": 3} | options)


def test_a_forbidden_move_names_the_patient_and_the_rows():
    stages = {
        "patient": [*"aaabbbbccc"],
        "time": [0, 1, 2, 0, 1, 2, 3, 0, 1, 2],
        "stage": [1, 1, 2, 1, 2, None, 1, 2, 1, 1],
    }
    visits = lsm.read_visits(pd.DataFrame(stages), treatment=None, measures=["stage:state"])
    named = r"Patient 'b' goes from 2 in row 5 to 1 in row 7.*patients 'c', first in rows 9\.$"
    with pytest.raises(lsm.InputError, match=named):
        lsm.fit(visits, 2, transitions="forward")
    with pytest.raises(lsm.InputError, match="number of states is fixed"):
        lsm.compare_states(visits, [2, 3])


@pytest.mark.slow
def test_labels_stay_and_an_infinite_effect_is_named(graded, float64):
    frame = graded.table[["patient", "time", "treatment", "stage", "died"]].copy()
    dies = (frame.died == 3).groupby(frame.patient).transform("any")
    frame["site"] = np.where(~dies & (frame.patient % 3 == 0), "north", "east")
    frame.loc[frame.index[1:3], "site"] = None
    visits = lsm.read_visits(frame, **STAGES, covariates=["site:categorical"])
    with pytest.warns(lsm.ResultWarning):
        fit = lsm.fit(visits, 3, transitions="adjacent, 2>3", rate_covariates=["site: 2>3, 0>1"])
    assert any("to infinity" in w and "site=north 2>3" in w for w in fit.warnings)
    assert not any("singular" in w and "2>3" in w for w in fit.warnings)
    assert any("'site' is blank in 2 rows" in note for note in fit.notes)
    assert fit.state_names == ("0", "1", "2") and set(fit.rates()["from"]) == {0, 1, 2}
    assert set(fit.rates().to) == {0, 1, 2, "died=2", 3}
    seen = visits.table.stage.isin([0, 1, 2]).to_numpy()
    assert seen.any() and fit.history().viterbi[seen].tolist() == visits.table.stage[seen].tolist()
    assert fit.rate_inputs({"Site": "North"}).tolist() == [1]
    for values, message in [({"site": "west"}, "one of 'east', 'north'"), ({"z": 1}, "no column")]:
        with pytest.raises(lsm.InputError, match=message):
            fit.rate_inputs(values)


@pytest.fixture(scope="module")
def everything():
    """A misclassified state beside measures of every family, with covariates everywhere."""
    frame, rng = table("misclassified").query("patient <= 100"), np.random.default_rng(0)
    size, alive = len(frame), frame.stage.notna()
    w, z = rng.normal(10, 2, size), rng.normal(size=size)
    frame = frame.assign(
        x=(rng.normal(size=size) + 0.5 * w).round(3),
        u=rng.normal(size=size).round(3),
        n=rng.poisson(np.exp(0.5 * z)),
        c=np.where(rng.random(size) < 1 / (1 + np.exp(-z)), "r", rng.choice(["p", "q"], size)),
        **{"w": w.round(3), "z": z.round(3), "g": frame.patient % 2},
    )
    frame[["x", "u", "n", "c"]] = frame[["x", "u", "n", "c"]].where(alive, axis=0)
    measures = ["stage:misclassified", "x", "u", "n:poisson", "c:categorical"]
    options = {"terminal": "died", "certain": "certain", "covariates": ["w", "z", "g"]}
    return lsm.fit(
        lsm.read_visits(frame, measures=measures, **options),
        3,
        centre=True,
        transitions="adjacent",
        rate_covariates=["g: 1>2, 3>died"],
        rate_changes=[3],
        emission_covariates=["x: w", "n: z", "c: z", "stage: g"],
        initial_covariates=["g"],
        restarts=2,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lsm.ResultWarning")
def test_every_part_works_with_the_others(everything, tmp_path, float64):
    fit, summary = everything, everything.summary()
    assert fit.converged
    for parameter, of, truth in [
        ("slope", "x", 0.5),
        ("intercept", "x", 0),
        ("mean_ratio", "n", np.exp(0.5)),
        ("odds_ratio", "c=q", 1),
        ("odds_ratio", "c=r", np.e),
    ]:
        rows = summary[(summary.parameter == parameter) & (summary.of == of)]
        assert len(rows) == 3 and (abs(rows.estimate - truth) < 3.5 * rows.se).all(), of
    assert "u" not in summary.of[summary.parameter == "slope"].tolist()
    assert summary.of[summary.parameter == "rate_ratio"].value_counts().tolist() == [7, 2]
    assert fit.rate_inputs({"g": 1}, time=3).tolist() == [1, 1]
    assert ((fit.residuals().iloc[:, 2:].std() - 1).abs() < 0.1).all()
    fit.save(tmp_path / "fit.lsm")
    pd.testing.assert_frame_equal(lsm.load(tmp_path / "fit.lsm").summary(), summary)
    assert refit(fit, fit.visits).log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lsm.ResultWarning")
def test_the_posterior_covers_every_new_parameter():
    frame = table("misclassified").query("patient <= 60")
    frame = frame.assign(
        g=frame.patient % 2, stage=frame.stage.map({"1": "I", "2": "II", "3": "III"})
    )
    options = references.MULTISTATE["misclassified"][0]
    fit = lsm.fit(
        lsm.read_visits(frame, **options, covariates=["g"]),
        3,
        transitions="adjacent",
        rate_covariates=["g: I>II"],
        emission_covariates=["g"],
        initial_covariates=["g"],
    )
    ours, drawn = fit.summary(), fit.sample(draws=100, warmup=100, chains=1).posterior.summary()
    assert drawn.parameter.tolist() == [*ours.parameter, "rate_spread"]
    inside = ours.estimate.between(drawn.lower[:-1], drawn.upper[:-1])
    assert (drawn.sd > 0).all() and inside[ours.identified].mean() > 0.85


def test_a_patient_who_never_has_a_covariate_is_left_out_by_name():
    frame = pd.DataFrame(
        {
            "patient": [*"aabbbccdee"],
            "time": [0, 1, 0, 1, 2, 0, 1, 0, 0, 1],
            "stage": [1, 2, 1, 1, 2, 1, 2, 1, 1, 1],
            "z": [1, None, None, None, None, 0, 0, None, 1, 1],
        }
    )
    visits = lsm.read_visits(frame, treatment=None, measures=["stage:state"], covariates=["z"])
    kept = usable_visits(visits, plan_fit(visits, states=2, rate_covariates=["z"])[0])
    assert kept.patients == [*"acde"]  # No gap of d's needs a value.
    assert "1 of the 5 patients are left out, with their 3 rows" in kept.warnings[0]
    assert "them: 'b'." in kept.warnings[0]
    assert usable_visits(visits, plan_fit(visits, states=2)[0]) is visits
