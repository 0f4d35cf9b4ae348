"""Who counts as leaving early, in cohorts where that is known."""

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.api.analyzing import make_settings
from lsm.precision import in_float64
from lsm.procedures.analysis.dropout import leaving
from lsm.procedures.analysis.learning import prepare


def cohort(dying, leaving_by_health, patients=3000):
    """Visits at times 0 to 10, and the true fate that follows each."""
    rng, rows = np.random.default_rng(0), []
    for patient in range(patients):
        for time in range(11):
            ill, dies = int(rng.random() < 0.5), time < 10 and rng.random() < dying
            leaves = not dies and time < 10 and rng.random() < leaving_by_health[ill]
            rows.append((patient, time, "ab"[rng.integers(2)], ill, 0, leaves))
            if dies:
                rows.append((patient, time + 0.5, None, None, 1, False))
            if dies or leaves:
                break
    return pd.DataFrame(rows, columns=["patient", "time", "treatment", "ill", "dead", "leaves"])


@in_float64
def departures(table, **roles):
    visits = lsm.read_visits(table, measures=["ill"], **roles)
    settings = make_settings(utility="-ill", criterion=lsm.Discounted(0.8))
    return leaving(visits, prepare(visits, None, settings, None).decisions.states)


@pytest.mark.parametrize("dying", [0, 0.2])
def test_leaving_is_early_censoring_and_never_an_event(dying):
    table = cohort(dying, [0.03, 0.09])
    found = departures(table, **({"terminal": "dead"} if dying else {}))
    visits = table[table.dead == 0]
    assert (found.left == (visits.leaves & (visits.time < 8))).all()
    chances = [found.chance[visits.ill == ill].mean() for ill in (0, 1)]
    assert chances == pytest.approx([0.03, 0.09], abs=0.012)
    assert found.freedom == 3 and found.statistic > 50


def test_deaths_and_follow_up_to_the_end_are_not_leaving():
    assert departures(cohort(0.2, [0, 0]), terminal="dead") is None
    table = cohort(0.2, [0.03, 0.09])
    table["end"] = table.time.where(table.dead == 1).groupby(table.patient).transform("max")
    assert departures(table.fillna({"end": 10.5}), terminal="dead", end_time="end") is None
