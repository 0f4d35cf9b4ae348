import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lsm
from lsm.core.panel.packed import make_panel
from lsm.data import visits as table


def cohort(lengths, seed=0):
    rng, size = np.random.default_rng(seed), sum(lengths)
    patient = np.repeat(np.arange(len(lengths)), lengths)
    columns = {"time": rng.integers(1, 4, size).cumsum(), "treatment": rng.integers(3, size=size)}
    frame = pd.DataFrame({"patient": patient, **columns, "x": rng.normal(size=size)})
    return lsm.read_visits(frame.assign(z=patient % 3), covariates=["z"])


@given(st.lists(st.integers(1, 30), min_size=1, max_size=25), st.integers(0, 99))
def test_each_visit_follows_its_predecessor_with_its_own_gap(lengths, seed):
    visits = cohort(lengths, seed)
    panel, first = make_panel(visits, rate_covariates=["z"]), table.first_visits(visits)
    position = panel.position[: len(visits)]
    assert panel.lane_visit.flat[position].tolist() == list(range(len(visits)))
    assert (np.diff(position)[~first[1:]] == panel.lane_visit.shape[1]).all()
    gap = panel.lane_gap.flat[position]
    assert ((gap == -1) == first).all()
    group = gap[~first] // panel.gaps.shape[1]
    np.testing.assert_array_equal(panel.gaps.flat[gap[~first]], table.gaps(visits)[~first])
    np.testing.assert_array_equal(panel.treatment[group], table.previous_treatments(visits)[~first])
    np.testing.assert_array_equal(panel.covariates[group, 0], visits.table.z[~first])


def test_one_long_history_pads_nobody_else():
    visits = cohort([5000] + [20] * 1000)
    assert make_panel(visits).lane_visit.size < 1.5 * len(visits)


def test_equal_gaps_share_a_matrix():
    assert len(np.unique(make_panel(cohort([50] * 20)).lane_gap)) == 3 * 3 + 1


def test_a_rate_covariate_holds_through_the_next_gap_and_a_blank_carries_forward():
    frame = cohort([4, 3]).table.assign(z=[1, None, 3, 9, 4, 5, None])
    panel = make_panel(lsm.read_visits(frame, covariates=["z"]), rate_covariates=["z"])
    gap = panel.lane_gap.ravel()[panel.position[[1, 2, 3, 5, 6]]]
    assert panel.covariates[gap // panel.gaps.shape[1], 0].tolist() == [1, 1, 3, 4, 5]
    blank = lsm.read_visits(frame.assign(z=[1, 1, 1, 1, None, 5, 5]), covariates=["z"])
    with pytest.raises(lsm.InputError, match=r"Row 5 \(patient .*'z'.*first visit"):
        make_panel(blank, rate_covariates=["z"])
