import numpy as np
import pytest

import lsm
from lsm.studies import rollout, scenarios
from lsm.studies.simulator import CurrentCare, Matched, run, to_table

# Long-run discounted and average values from an independent NumPy simulator. Their standard
# errors are at most 0.07 and 0.005.
TRUE_VALUES = [
    ("markov", CurrentCare(), -5.40, -0.403),
    ("markov", Matched(), 7.21, 0.871),
    ("dirichlet", CurrentCare(), -3.23, -0.324),
    ("dirichlet", Matched(), 9.98, 0.999),
    ("noisy", CurrentCare(), -17.57, -1.693),
    ("noisy", Matched(), -13.44, -1.251),
]


@pytest.mark.parametrize(("name", "clinician", "discounted", "average"), TRUE_VALUES)
def test_values_agree_with_an_independent_simulator(name, clinician, discounted, average):
    course = run(name, clinician, 4000, 0, rollout.LONG_RUN)
    for found, truth, error in zip(
        rollout.returns(course), (discounted, average), (0.07, 0.005), strict=True
    ):
        assert abs(found.mean() - truth) < 3 * np.hypot(error, found.std() / len(found) ** 0.5)
    if name == "markov":
        assert course.followed.sum(axis=1).mean() == pytest.approx(25.8, abs=0.6)


def test_the_table_follows_the_protocol():
    table = lsm.simulate("markov", patients=200, seed=3)
    assert table.equals(lsm.simulate("markov", patients=200, seed=3))
    assert not table.equals(lsm.simulate("markov", patients=200, seed=4))
    times = table.groupby("patient").time
    assert (times.min() == 0).all() and times.max().max() <= 364 and times.size().max() <= 49
    assert table.patient.nunique() == 200 and set(table.treatment) == {1, 2, 3}


def test_treatment_does_nothing_in_the_null_scenario():
    care, matched = (
        run("null", each, 4000, 0, rollout.LONG_RUN) for each in (CurrentCare(), Matched())
    )
    assert (care.treatment != matched.treatment).mean() > 0.5
    np.testing.assert_allclose(care.utility, matched.utility)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 20))]
)
def test_the_learned_regime_agrees_with_the_matched_one(seed, unwarned):
    visits = lsm.read_visits(lsm.simulate("markov", patients=200, seed=seed))
    fit = lsm.fit(visits, states=5)
    new = run("markov", CurrentCare(), 200, 10_000 + seed, scenarios.MOST_VISITS)
    matched = (new.moments.belief[new.followed] @ scenarios.MATCHED).argmax(axis=1) + 1
    for criterion in (lsm.Discounted(0.9), lsm.Average()):
        analysis = lsm.analyze(
            visits, fit, utility="2 - abs(next.x1) - abs(next.x3)", criterion=criterion
        )
        agreement = (analysis.recommend(to_table(new)).recommended == matched).mean()
        print(f"{criterion}: {agreement:.2%}")
        assert analysis.converged
        assert agreement >= 0.97
    # A rollout makes, visit by visit, the choices that `recommend` makes on the finished table.
    followed = run("markov", rollout.LearnedRegime.of(analysis), 200, seed, scenarios.MOST_VISITS)
    table = to_table(followed)
    assert analysis.recommend(table).recommended.equals(table.treatment)
