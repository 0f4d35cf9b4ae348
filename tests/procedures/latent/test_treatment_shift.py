"""The treatment's shift of the measures, from the likelihood to the report."""

import json
from dataclasses import replace
from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, special, stats

import lsm
from lsm import core
from lsm.core.parameters import contrasts
from lsm.core.simulate.simulator import Given
from lsm.procedures.latent.residuals import pseudo_residuals
from lsm.procedures.results.record import gather
from lsm.report.folder import write_folder
from lsm.studies.design import Setting
from lsm.studies.masking import masking
from lsm.studies.running import patient_keys, run, to_table

RNG = np.random.default_rng(3)
MEASURES, LEVELS = ["x", "y", "test:bernoulli", "n:poisson", "c:categorical"], ["p", "q", "r"]
MOVES = RNG.uniform(0.2, 0.9, (2, 2, 2, 2)) * (1 - np.eye(2))  # Classes x treatments x 2 x 2.
LAG, COVARIANCE = RNG.normal(0, 0.2, (2, 2, 2)), np.array([[1, 0.3], [0.3, 0.5]])
# On the link scales of x, y, test, n and the three levels of c.
LINKS, SHIFTS, SLOPES = RNG.normal(0, 0.7, (3, 2, 7))  # By state, by treatment, by state.
INITIAL, SHARES = np.array([0.6, 0.4]), np.array([0.7, 0.3])


def model(lags, covariate=False, classes=1):
    def shifted(emission, columns, basis=None):
        own = np.eye(7)[:, columns] if basis is None else np.eye(7)[:, columns] @ basis.T
        shift = core.Shift.from_treatments((SHIFTS @ own).T, 2)
        if covariate:
            shift = replace(core.Shift.from_slopes((SLOPES @ own)[..., None]), common=shift.common)
        return replace(emission, shift=shift)

    normal = core.Gaussian.from_parameters(
        LINKS[:, :2], [COVARIANCE] * 2, lag=LAG if lags else None
    )
    levels = core.Categorical.from_parameters(special.softmax(LINKS[:, 4:], axis=1))
    emissions = [
        shifted(normal, [0, 1]),
        shifted(core.Binomial.from_parameters(special.expit(LINKS[:, 2])), [2]),
        shifted(core.Poisson.from_parameters(np.exp(LINKS[:, 3])), [3]),
        shifted(levels, [4, 5, 6], contrasts(3)),
    ]
    each = [
        core.LatentModel.from_parameters(INITIAL, core.Rates.from_matrices(moves), emissions)
        for moves in MOVES[:classes]
    ]
    return each[0] if classes == 1 else core.LatentModel.from_classes(SHARES, each)


def path_chance(rows, path, moves, lags, covariate):
    chance, in_force, last = INITIAL[path[0]], None, np.zeros(2)
    for at, (row, state) in enumerate(zip(rows, path, strict=True)):
        link = LINKS[state] + covariate * row.z * SLOPES[state]
        if at:
            unknown = np.sqrt(moves.prod(axis=0))
            rates = unknown if in_force is None else moves[in_force]
            gap = row.time - rows[at - 1].time
            chance *= linalg.expm(gap * (rates - np.diag(rates.sum(axis=1))))[path[at - 1], state]
            link = link + (0 if in_force is None else SHIFTS[in_force])
        mean, last = link[:2] + lags * LAG[state] @ last, np.array([row.x, row.y])
        chance *= stats.multivariate_normal.pdf(last, mean, COVARIANCE)
        chance *= stats.bernoulli.pmf(row.test, special.expit(link[2]))
        chance *= 1 if np.isnan(row.n) else stats.poisson.pmf(row.n, np.exp(link[3]))
        chance *= special.softmax(link[4:])[LEVELS.index(row.c)]
        in_force = in_force if pd.isna(row.treatment) else "ab".index(row.treatment)
    return chance


@pytest.mark.parametrize(("lags", "covariate", "classes"), [(0, False, 1), (1, True, 2)])
def test_the_likelihood_is_the_sum_over_paths(lags, covariate, classes, float64, unwarned):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(12, 3)), columns=["x", "y", "z"]).assign(
        patient=np.repeat([1, 2, 3], 4),
        time=rng.uniform(0.3, 1.5, 12).cumsum(),
        treatment=["a", "b", "a", "b", "b", None, "a", None, None, "b", None, "a"],
        test=rng.integers(2, size=12),
        n=[*rng.poisson(2, 11), np.nan],
        c=LEVELS * 4,
    )
    shares, expected = SHARES if classes > 1 else [1], 0
    for _, own in table.groupby("patient"):
        rows, paths = list(own.itertuples()), product(range(classes), product(range(2), repeat=4))
        chances = (shares[c] * path_chance(rows, p, MOVES[c], lags, covariate) for c, p in paths)
        expected += np.log(sum(chances))
    visits = lsm.read_visits(table, measures=MEASURES, covariates=["z"])
    inputs = {each.name: ["z"] for each in visits.schema.measures if covariate}
    panel = core.make_panel(visits, emission_covariates=inputs, treatment_shift=True)
    assert core.log_likelihood(model(lags, covariate, classes), panel) == pytest.approx(expected)


@pytest.mark.slow
def test_simulated_patients_have_the_filters_beliefs_and_normal_residuals(float64):
    columns = {"treatments": ["a", "b"], "measures": MEASURES, "levels": {"c": LEVELS}}
    protocol, true = (
        core.Protocol(**columns, states=2, most_visits=8, classes=2),
        model(1, classes=2),
    )
    options = {"gaps": [0.5, 1], "care": lambda _: np.ones(2) / 2, "utility": lambda *_: 1.0}
    scenario = core.ModelScenario.create(true, protocol, **options)
    cohort = run(scenario, Given("care"), patient_keys(0, 500))
    visits = lsm.data.reading.conform(to_table(protocol, cohort), protocol.schema)
    panel = core.make_panel(visits, treatment_shift=True)
    beliefs = core.filter_beliefs(true, panel)[: len(visits)]
    np.testing.assert_allclose(cohort.moments.belief[cohort.present], beliefs, atol=1e-9)

    found = pseudo_residuals(true, panel, (("x", "y"), ("test",), ("n",), ("c",)), 0)
    groups = found[: len(visits)].groupby(lsm.data.visits.previous_treatments(visits))
    assert (abs(groups.mean()) < 4 * groups.sem()).all(axis=None)
    assert (abs(groups.std() - 1) < 0.12).all(axis=None)

    bare = replace(true, emissions=(replace(true.emissions[0], shift=None), *true.emissions[1:]))
    with pytest.raises(lsm.InputError, match="each needs a shift"):
        core.ModelScenario.create(bare, protocol, **options)


def fit_clinic(name, **options):
    table = lsm.simulate(name, patients=400, seed=1)
    visits = lsm.read_visits(table, measures=["quality", "test:bernoulli"])
    return lsm.fit(visits, 3, lags=0, transitions="adjacent", restarts=4, **options)


@pytest.fixture(scope="module")
def fit():
    return fit_clinic("masking", treatment_shift=True)


def illness(generator, initial, means, horizon):
    return integrate.quad(lambda t: initial @ linalg.expm(t * generator) @ means, 0, horizon)[0]


@pytest.mark.slow
def test_relief_and_illness_are_told_apart(fit):
    found = fit.relief(300).query("measure == 'quality'")
    with jax.enable_x64(True):
        own, true = (
            [illness(*parts, 300) / 300 for parts in _parts(each)]
            for each in (fit.model, masking().tracker.model)
        )
    shifts = fit.summary().query("parameter == 'shift' and of == 'quality'")
    for (a, b), shift, slack in ((own, shifts.estimate, 1e-6), (true, [0, 0.25], 3 * found.se)):
        pairs = np.array([shift, [a, b], np.add([a, b], shift)])
        expected = np.column_stack([pairs, np.diff(pairs)]).ravel()
        assert (abs(found.estimate - expected) < slack).all()
    np.testing.assert_allclose(found.se[:2], shifts.se)
    against = found[found.reference == "a"].set_index("part")
    assert against.lower["shift"] > 0.2 and against.upper["illness"] < -0.2
    other = fit.relief(300, reference="b").query("measure == 'quality' and reference == 'b'")
    np.testing.assert_allclose(other.lower, -against.upper)


def _parts(latent):
    means = np.asarray(latent.emissions[0].expectation())[:, 0]
    return [(np.asarray(latent.rates.generator(a)), latent.initial, means) for a in range(2)]


@pytest.mark.slow
def test_a_shift_that_is_absent_is_found_so():
    shifted, plain = fit_clinic("habit", treatment_shift=True), fit_clinic("habit")
    found = shifted.relief().query("part == 'shift'")
    assert not shifted.warnings and (abs(found.estimate) < 3 * found.se).all()
    test = shifted.likelihood_ratio_test(plain).iloc[0]
    assert test.df == 4 and test.p_value > 0.01
    with pytest.raises(lsm.InputError, match="--treatment-shift"):
        plain.relief()


@pytest.mark.slow
def test_the_advice_sees_through_relief_and_is_saved_with_it(fit, tmp_path):
    analysis = lsm.analyze(fit.visits, fit, utility="quality", half_life=180)
    write_folder(tmp_path, analysis, gather(analysis))
    again = lsm.load(tmp_path)
    pd.testing.assert_frame_equal(again.fit.relief(), fit.relief())
    pd.testing.assert_frame_equal(again.recommend(), analysis.recommend())
    assert (again.recommend().recommended == "a").mean() > 0.6

    # The same reading means worse health after the drug.
    rows = {"patient": [1, 1, 2, 2], "time": [0, 30] * 2, "treatment": ["a", None, "b", None]}
    advice = again.recommend(pd.DataFrame(rows).assign(quality=0.7, test=[0, 1] * 2))
    expected = fit.beliefs(pd.DataFrame(rows).assign(quality=0.7, test=[0, 1] * 2))
    np.testing.assert_allclose(advice.belief_1, expected.belief_1)
    assert advice.belief_1[3] > advice.belief_1[1] + 0.2

    listed = pd.DataFrame(json.loads((tmp_path / "summary.json").read_text())["relief"])
    for written in (listed, pd.read_csv(tmp_path / "relief.csv")):
        np.testing.assert_allclose(written.upper, fit.relief().upper, rtol=1e-5)
    page = (tmp_path / "report.html").read_text()
    assert f"<td>{listed.estimate[2]:.3g} ({listed.lower[2]:.3g} to" in page and "b less a" in page


@pytest.mark.slow
def test_the_posterior_of_the_shift_agrees_with_the_estimate(unwarned):
    table = lsm.simulate("masking", patients=150).query("time < 200")
    visits = lsm.read_visits(table, measures=["quality"])
    found = lsm.fit(visits, 2, lags=0, treatment_shift=True, restarts=2)
    drawn = found.sample(chains=1, warmup=100, draws=300).posterior.summary()
    drawn, peak = (each.query("parameter == 'shift'") for each in (drawn, found.summary()))
    assert (abs(drawn["mean"].to_numpy() - peak.estimate) < peak.se).all()
    np.testing.assert_allclose(drawn.sd, peak.se, rtol=0.3)


@pytest.mark.slow
def test_a_study_of_a_fit_keeps_its_options(fit):
    shrunk = replace(fit, structure=replace(fit.structure, shrink=True))
    structure = Setting.of(shrunk, "quality", None).structure
    assert structure.treatment_shift and structure.shrink
    tables = fit.visits.table, lsm.simulate(fit, patients=1000)
    real, drawn = (t.quality.groupby(t.groupby("patient").treatment.shift()).mean() for t in tables)
    np.testing.assert_allclose(drawn, real, atol=0.03)
