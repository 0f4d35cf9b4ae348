"""Death coded as an ordinary state. Both tables in `inputs` are simulated."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lsm
from lsm.procedures.latent.absorbing import ending_levels, final_states, refuse_undeclared_endings

EXACT, WAVES = (
    pd.read_csv(Path(__file__).parent / "inputs" / f"{name}_death{s}.csv")
    for name, s in (("absorbing", ""), ("wave", "s"))
)
MOVES = "1>2,2>1,1>3,2>3"


def refusal(table, **options):
    with pytest.raises(lsm.InputError) as caught:
        refuse_undeclared_endings(lsm.read_visits(table, **options))
    return str(caught.value)


@pytest.mark.parametrize("family", ["state", "misclassified"])
def test_a_recorded_state_is_refused_with_the_flags(family):
    message = refusal(EXACT, measures=["quality", f"stage:{family}"])
    assert '--states 2 --terminal "stage == 3"' in message and "365 patients" in message


@pytest.mark.parametrize(
    ("measure", "cells"),
    [
        ("code:categorical", ["well", "ill", "dead"]),
        ("my code:state", ["well", "ill", "patient's death"]),
        ("code:bernoulli", [0, 0, 1]),
        ("code:bernoulli", ["yes", "yes", "no"]),
        ("code:binomial(6)", [0, 3, 6]),
        ("code", [1, 0.6, 0]),
    ],
)
def test_the_flag_that_is_offered_finds_the_deaths(measure, cells):
    name = measure.split(":")[0]
    noise = np.random.default_rng(0).normal(size=len(EXACT))
    table = EXACT.assign(x=noise, **{name: [cells[stage - 1] for stage in EXACT.stage]})
    message = refusal(table, measures=["x", measure])
    terminal = shlex.split(re.search(r"--terminal (.*?)(, and leave.*)?\.$", message)[1])[0]
    kept = [] if "out of the measures" in message else [measure]
    assert bool(kept) == (len(set(cells)) > 2)
    visits = lsm.read_visits(table, measures=["x", *kept], terminal=terminal)
    assert (visits.event_codes() >= 0).sum() == 365 and not ending_levels(visits)


def test_two_endings_are_both_named_and_a_declared_one_is_kept():
    table = EXACT.assign(stage=EXACT.stage + (EXACT.stage == 3) * (EXACT.patient % 2))
    options = {"measures": ["stage:state"]}
    assert '--states 2 --terminal "stage == 3 or stage == 4"' in refusal(table, **options)
    assert '"(stage == 4) or stage == 3"' in refusal(table, terminal="stage == 4", **options)


def cohort(rng, lengths, stage):
    patient = np.repeat(np.arange(len(lengths)), lengths)
    number = np.arange(len(patient)) - np.searchsorted(patient, patient)
    table = pd.DataFrame({"patient": patient, "time": number + rng.random(len(number)) / 2})
    return lsm.read_visits(
        table.assign(stage=stage(patient, number)), treatment=None, measures=["stage:state"]
    )


def test_sound_cohorts_are_let_through():
    rng = np.random.default_rng(0)

    def rare(patient, number):
        return np.where(rng.random(len(number)) < 0.004 * number, 3, 1 + number % 2)

    def seen_on(patient, number):
        return np.where(number > rng.integers(0, 12, 300)[patient], 3, 1 + number % 2)

    def only_at_the_end(patient, number):
        return np.where(number == 3, 3, 1 + number % 2)

    for _ in range(20):
        assert not ending_levels(cohort(rng, rng.integers(2, 5, 150), rare))
    followed = cohort(rng, rng.integers(2, 12, 300), seen_on)
    assert not ending_levels(followed)
    # Their censoring is like anyone's, so the prevalence must not carry them on.
    allowed = np.array([[0, 1, 1], [1, 0, 1], [0, 0, 0]], bool)
    assert not final_states(followed, allowed, 1.0 * followed.state_sets()).any()
    assert not ending_levels(cohort(rng, np.full(300, 4), only_at_the_end))


def read(table):
    return lsm.read_visits(
        table.rename(columns={"stage": "state"}), treatment=None, measures=["state:state"]
    )


def dead(fit, times, **options):
    return fit.prevalence(times, **options).query("state == 3")


@pytest.fixture(scope="module")
def waves():
    """The warnings are errors here, so this also shows that an absorbing state gets none."""
    return lsm.fit(read(WAVES), 3, transitions=MOVES, restarts=1)


def test_a_fit_warns_if_the_dead_may_recover():
    with pytest.warns(lsm.ResultWarning) as caught:
        fit = lsm.fit(read(WAVES), 3, restarts=1)
    assert fit.warnings[0].code == "undeclared-ending" and fit.warnings[0].figures["levels"] == [3]
    assert '--states 2 --terminal "state == 3"' in str(caught[0].message)


def test_the_dead_stay_in_the_observed_prevalence(waves):
    """The figures are msm's `prevalence.msm`, and a plain count."""
    found = dead(waves, [6, 12])
    assert found.observed.tolist() == pytest.approx([0.529, 0.785], abs=5e-4)
    assert found["count"].tolist() == pytest.approx((800 * found.observed).tolist())
    whole = waves.prevalence([0, 4.5, 6, 12])
    assert whole.groupby("time")["observed"].sum().tolist() == pytest.approx([1] * 4)
    at_six = WAVES.query("time == 6").state.value_counts()[[1, 2]] / 800
    assert whole.query("time == 6").observed[:2].tolist() == pytest.approx(at_six.tolist())


def test_that_prevalence_allows_for_censoring(waves):
    found = dead(waves, [24, 60], visits=read(EXACT)).observed.tolist()
    ends = EXACT.groupby("patient").last()
    deaths = ends.time[(ends.stage == 3) & (ends.time <= 60)].value_counts()
    survival = np.prod([1 - count / (ends.time >= time).sum() for time, count in deaths.items()])
    assert found == pytest.approx([0.516, 1 - survival])
