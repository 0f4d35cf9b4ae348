"""Half-lives and terminal events, against a process that is solved exactly."""

import numpy as np
import pandas as pd
import pytest

import lsm
from tests import mortal

pytestmark = pytest.mark.filterwarnings("ignore:About .* beyond the longest follow-up")
HALF = lsm.HalfLife(10)
BEST, CARE = np.eye(2), mortal.care()[0]


def analyze(frame=None, **options):
    visits = mortal.read(mortal.table() if frame is None else frame)
    return lsm.analyze(visits, None, **{"utility": "quality", "criterion": HALF} | options)


def exact(*arguments, **options):
    return pytest.approx(mortal.value(*arguments, **options), abs=1e-6)


@pytest.fixture(scope="module")
def timed():
    return analyze()


@pytest.mark.parametrize("end", [0.0, -3.0])
@pytest.mark.parametrize("criterion", [HALF, lsm.Discounted(0.8)], ids=str)
def test_learns_the_best_regime_and_its_exact_value(criterion, end):
    found = analyze(criterion=criterion, terminal_utility=end)
    assert found.value.estimate == exact(BEST, criterion, end=end)
    assert found.observed_value.estimate == exact(CARE, criterion, end=end)
    assert found.evaluate(1).value.estimate == exact([[0, 1]] * 2, criterion, end=end)
    assert found.gain.lower > 0 and [each.code for each in found.findings] == ["beyond-follow-up"]
    parts = found.breakdown().set_index(["part", "of"]).estimate
    for name, policy in {"care": CARE, "regime": BEST}.items():
        assert parts["survival", name] == exact(policy, criterion, lambda s, later: 1)
        assert parts["survival", name] * parts["quality", name] == exact(policy, criterion)


def test_the_standard_error_is_the_delta_methods(timed):
    def moved(step):
        return mortal.value(BEST, HALF, counts=mortal.COUNTS + step)

    slopes = np.array([moved(step) - moved(-step) for step in 1e-4 * np.eye(len(mortal.COUNTS))])
    error = np.sqrt(mortal.COUNTS @ (slopes / 2e-4) ** 2)
    assert timed.evaluate({0: "s == 0", 1: True}).value.se == pytest.approx(error, rel=0.01)


def test_the_doubly_robust_value_agrees(timed):
    found = timed.revalue("doubly-robust").value
    assert found.estimate == pytest.approx(timed.value.estimate, abs=0.15 * found.se)
    assert found.se == pytest.approx(timed.value.se, rel=0.1)


def later_quality(s, later):
    return np.append(mortal.QUALITY, 0)[later]


def test_a_utility_that_reads_the_next_visit_is_zero_at_the_event():
    found = analyze(utility="next.quality")
    assert found.observed_value.estimate == exact(CARE, HALF, later_quality)
    assert found.overlap.transitions == mortal.COUNTS.sum()


@pytest.mark.slow
@pytest.mark.parametrize("ahead", [False, True])
def test_so_is_a_function_that_does(ahead):
    found = analyze(utility=lambda now, a, later: 1 - 0.5 * ((later if ahead else now)["s"] > 0))
    utility = later_quality if ahead else lambda s, later: mortal.QUALITY[s]
    assert found.observed_value.estimate == exact(CARE, HALF, utility)


def test_blank_utilities_do_not_overcount_the_events():
    frame = mortal.table()
    frame.loc[(frame.time > 0) & (frame.patient % 2 == 0), "quality"] = None
    with pytest.warns(lsm.ResultWarning, match="predicted from the visits"):
        found = analyze(frame, utility="next.quality")
    assert found.observed_value.estimate == pytest.approx(
        mortal.value(CARE, HALF, later_quality), abs=1e-5
    )


def test_censoring_does_not_overcount_the_events():
    """Half of the patients are followed until 2.5 only, which most deaths precede."""
    frame = mortal.table()
    cut = (frame.time > 2.5) & (frame.patient % 2 == 0)
    frame.loc[cut, ["time", "s", "quality", "died"]] = 2.5, None, None, 0
    found = analyze(frame)
    assert found.observed_value.estimate == exact(CARE, HALF)
    assert len(found.recommend()) == frame.s.count()


def test_the_unit_of_time_changes_no_advice(timed):
    frame = mortal.table()
    found = analyze(frame.assign(time=86400 * frame.time), criterion=None, half_life=864000)
    pd.testing.assert_series_equal(found.recommend().recommended, timed.recommend().recommended)
    assert np.array(list(vars(found.gain).values())) / 86400 == pytest.approx(
        list(vars(timed.gain).values())
    )


def test_a_constant_utility_values_survival_alone():
    found = analyze(utility="1")
    assert found.value.estimate == exact(BEST, HALF, lambda s, later: 1)
    assert "discounted units of “time” before a terminal event" in repr(found)


def test_a_utility_below_the_events_is_a_warning():
    with pytest.warns(lsm.ResultWarning, match="may prefer the event"):
        analyze(utility="quality - 0.6")
    analyze(utility="quality - 0.6", terminal_utility=-2)


@pytest.mark.slow
def test_a_cost_written_on_the_events_column_is_a_warning():
    with pytest.warns(lsm.ResultWarning, match="use --terminal-utility"):
        analyze(utility="quality - 10 * next.died")


def test_new_visits_need_no_column_for_the_event(timed):
    today = pd.DataFrame({"patient": [1, 2], "time": 0, "s": [0, 1]})
    assert timed.recommend(today).recommended.tolist() == [0, 1]


def test_a_blank_treatment_before_the_event_is_the_last_one_known(unwarned):
    first = mortal.table().query("time == 0").assign(time=-4.0)
    frame = pd.concat([first, mortal.table()], ignore_index=True)
    doomed = frame.patient.isin(frame.patient[frame.died == 1]) & (frame.time == 0)
    whole, blank = analyze(frame), analyze(frame.assign(treatment=frame.treatment.mask(doomed)))
    assert blank.observed_value == whole.observed_value
    assert any("no terminal event is lost" in each for each in blank.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": lsm.Average()}, "--half-life T.*--discount G"),
        ({"half_life": 3}, "either a criterion"),
        ({"criterion": None}, "either a criterion"),
        ({"criterion": None, "half_life": 0}, "above 0"),
        ({"terminal_utility": np.nan}, "finite"),
        ({"criterion": lsm.Discounted(0.5), "variance": "printed"}, "terminal event"),
        ({"variance": "printed"}, "half-life"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(lsm.InputError, match=message):
        analyze(**options)


def test_a_terminal_utility_needs_an_event(visits):
    with pytest.raises(lsm.InputError, match="--terminal"):
        lsm.analyze(visits, None, utility="x", half_life=3, terminal_utility=-1)
