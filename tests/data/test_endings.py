"""Which outcomes are events, what is said of them, and when the reading is questioned."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import lsm
from lsm.data.reading import conform
from lsm.data.visits import gaps

ROLES = {"treatment": None, "measures": ["x"], "terminal": "outcome", "end_time": "end"}
NO_EVENT = (
    "survived;SURVIVED;Survivor;surviving;Alive;still alive;Alive at last follow-up;0:LIVING;"
    "alive with disease;alive, no relapse;Censored;right-censored;administratively censored;"
    "censored at transplant;Lost to follow-up;lost_to_followup;LostToFollowUp;loss to follow up;"
    "LTFU;lost;withdrew consent;Withdrawn;drop-out;no event;event-free;not dead;did not die;"
    "Alive or dead of other cause;End of study;completed;ongoing;still in hospital"
)
EVENTS = (
    "discharged;Discharged alive;alive, discharged home;survived to discharge;non-survivor;"
    "did not survive;not alive;graft lost;loss of graft;withdrawal of care;living donor;"
    "live birth;not censored;transplant"
)


def cohort(outcomes):
    each = pd.DataFrame({"patient": range(len(outcomes)), "outcome": outcomes, "end": 9})
    return pd.concat([each.assign(time=0, x=1.5), each.assign(time=4, x=2.5)])


def read(outcomes, **options):
    return lsm.read_visits(cohort(outcomes), **ROLES | options)


def codes(visits):
    return [each.code for each in visits.warnings]


def test_labels_that_mean_no_event_close_the_follow_up():
    for label in NO_EVENT.split(";"):
        visits = read(["died", label, label])
        assert visits.event_codes()[2::3].tolist() == [0, -2, -2] and not visits.warnings, label
        assert f"3 patients: 'died' 1. Read as no event: {label!r} 2." in visits.notes[0]


def test_labels_that_only_resemble_them_are_events():
    for label in EVENTS.split(";"):
        visits = read(["died", label, "censored"])
        assert {*visits.schema.events} == {"died", label} and not visits.warnings


def test_survivors_add_time_at_risk_and_no_event():
    visits = lsm.read_visits(
        Path(__file__).parent / "exports" / "survived.csv", **ROLES | {"measures": ["score"]}
    )
    assert (visits.event_codes() >= 0).sum() == 37 and not visits.warnings
    assert gaps(visits).sum() == pytest.approx(6492.4)


@pytest.mark.parametrize("last", ["fine", None, "lost to follow-up"])
def test_an_unknown_word_for_survival_is_questioned_but_never_offered(last):
    (warning,) = read(["died"] * 4 + ["fine"] * 15 + [last]).warnings
    assert warning.code == "every-patient-ends" and "== 'died'" in warning
    assert "== 'LABEL'" in read(["mort", "vivant", last]).warnings[0]


def test_sound_outcomes_are_not_questioned():
    assert not read(["died", "discharged", "discharged"]).warnings
    assert not read(["cancer", "heart"] * 10 + ["alive"]).warnings
    assert not read(["cancer", "heart", None, None]).warnings
    assert not read(["died", "withdrew", "alive"], terminal="outcome == 'withdrew'").warnings


def test_survival_that_is_asked_for_as_the_event_is_questioned():
    for terminal in ("outcome == 'survived'", "outcome != 'died'"):
        visits = read(["died", "survived", "survived"], terminal=terminal)
        assert codes(visits) == ["survival-as-event"]
        assert "in 'outcome': 'survived' 2. Read as no event: 'died' 1." in visits.notes[0]
    table = cohort([1, 0, 1]).rename(columns={"outcome": "alive"})
    assert '"alive == 0"' in lsm.read_visits(table, **ROLES | {"terminal": "alive"}).warnings[0]
    assert not lsm.read_visits(table, **ROLES | {"terminal": "alive == 0"}).warnings


def test_an_unknown_outcome_is_questioned_until_it_is_declared():
    outcomes = ["died", "alive", "Unknown"]
    assert codes(read(outcomes)) == ["unknown-as-event"]
    assert not read(outcomes, missing="outcome=Unknown").warnings


def test_value_labels_tell_which_code_is_death(tmp_path):
    labels = {"outcome": {0: "Died", 1: "Survived"}}
    pyreadstat.write_sav(cohort([0, 1, 1]), tmp_path / "a", variable_value_labels=labels)
    visits = lsm.read_visits(tmp_path / "a", **ROLES)
    assert visits.schema.events == ("Died",)
    assert visits.event_codes()[2::3].tolist() == [0, -2, -2]


def test_a_model_fitted_with_survival_as_an_event_keeps_it_and_is_questioned():
    table, visits = cohort(["died", "survived"]), read(["died", "survived"])
    schema = replace(visits.schema, events=("died", "survived"))
    for source in (table, visits):
        found = conform(source, schema)
        np.testing.assert_array_equal(found.event_codes(), [-1, -1, 0, -1, -1, 1])
        assert codes(found) == ["survival-as-event"]
