import re

import pytest

import lsm
from lsm.procedures.results.record import gather
from tests import cohorts


def test_the_page_has_the_advice_belief_and_forecast_of_the_tables(analysis, tmp_path):
    history = cohorts.two_states(seed=5).query("patient == 3").assign(patient="<b>3")
    analysis.patient_report(tmp_path / "page.html", history)
    page, today = (tmp_path / "page.html").read_text(), analysis.recommend(history).iloc[-1]
    assert f"gives <strong>“{today.recommended}”" in page and "<b>3" not in page
    assert f"<td>{today.belief_1:.0%}</td><td>{today.belief_2:.0%}</td>" in page
    ahead = float(re.search(r"After ([\d.]+) ", page)[1])
    for chance in analysis.fit.forecast(history, [ahead]).estimate:
        assert f"<td>{chance:.3g} (" in page
    with pytest.raises(lsm.InputError, match="Pick one with --patient"):
        analysis.patient_report(tmp_path / "page.html")


def test_the_answer_says_what_to_do_how_much_it_gains_and_how_far_to_trust_it(analysis):
    assert analysis._problem.probabilities(analysis.regime).dtype == "float64"
    what, gain, trust = gather(analysis).summary()["answer"]
    assert "“drug” more often for patients in State 2 (mean x" in what
    assert "“rest” more often for patients in State 1" in what
    assert str(analysis.gain).split(" (")[0] in gain and "nothing unrecorded" in trust
