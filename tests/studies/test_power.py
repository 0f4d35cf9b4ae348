"""The power to show a gain: its arithmetic, its warnings, and a run against the truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy
from typer.testing import CliRunner

import lsm
from lsm.cli import parsing
from lsm.cli.commands import app
from lsm.studies import power as planning
from tests import cohorts


def finished(lower, width=2.0, gain=1.5):
    """A study of 100 patients in which the gain's intervals start at `lower`."""
    cell = {"scenario": "pilot", "patients": 100, "criterion": "average", "method": "analysis"}
    lower = np.array(lower, float)
    figures = {"gain_lower": lower, "gain_upper": lower + width, "gain_truth": gain}
    rows = pd.DataFrame(cell | figures | {"converged": True, "error": None})
    return lsm.Study({"methods": {"analysis": {"intervals": "gain"}}}, rows, pd.DataFrame(), 0)


def test_a_loss_or_a_failure_shows_no_gain():
    [row] = finished([0.1, 2, 3, 0, -1, -5, np.nan, np.nan]).power().itertuples()
    assert (row.replicates, row.failed, row.power) == (8, 2, 3 / 8)
    assert [row.width, row.gain] == pytest.approx([2, 1.5])
    assert scipy.stats.binom.sf(2, 8, row.lower) == pytest.approx(0.025)
    assert scipy.stats.binom.cdf(3, 8, row.upper) == pytest.approx(0.025)
    assert "0.000" in repr(lsm.Power(finished([np.nan]), 100))


@pytest.mark.parametrize(("pilot", "codes"), [(25, ["power-pilot-small"]), (100, [])])
def test_a_gain_that_the_pilot_cannot_tell_from_none_is_a_warning(pilot, codes):
    assert [each.code for each in lsm.Power(finished([0.5]), pilot).warnings] == codes


@pytest.mark.parametrize("text", ["", "200,", "0", "2e3", "200-400"])
def test_bad_sample_sizes_are_named(text):
    assert parsing.sample_sizes(["200, 400", "1600"]) == [200, 400, 1600]
    with pytest.raises(lsm.InputError, match="--patients must be like"):
        parsing.sample_sizes([text])


@pytest.mark.slow
def test_the_question_is_the_analysiss_or_is_refused(analysis, tmp_path):
    def refused(pilot, message, **options):
        with pytest.raises(lsm.InputError, match=message):
            lsm.power(pilot, patients=50, out=tmp_path, **options)

    refused(analysis.fit, "does not say what a gain is", utility="x")
    refused(replace(analysis, fit=None), "from a latent model")
    limited = replace(analysis.settings, feasible={"drug": "x > 0"})
    refused(replace(analysis, settings=limited), "sets 'feasible'")
    nudged = replace(analysis.settings, policy="nudge", odds=2.0, level=0.9, propensity="chance")
    same = {"policy": "nudge", "odds": 2.0, "level": 0.9, "estimator": "weighted"}
    assert planning._options_of(nudged) == same
    table = cohorts.two_states()
    blank = lsm.read_visits(table.assign(x=table.x.where(table.index % 4 > 0)), measures=["x"])
    assert not list(planning._left_out(analysis.fit))
    [found] = planning._left_out(replace(analysis.fit, visits=blank))
    assert (found.code, found.figures["share"]) == ("power-without-blanks", 0.25)


@pytest.mark.slow
def test_the_command_repeats_the_pilots_width_and_resumes(analysis, tmp_path):
    analysis.save(tmp_path / "result.lsm")
    few = {"rollout_patients": 100, "truth_patients": 1000}
    flags = [f"--{name.replace('_', '-')}={count}" for name, count in few.items()]
    done = CliRunner().invoke(
        app, ["power", str(tmp_path), "--patients=100", "--replicates=3", *flags]
    )
    assert done.exit_code == 0, done.output
    assert "<svg" in (tmp_path / "power/power.svg").read_text()
    first = tmp_path / "power/replicates/pilot.100.0.json"
    written = first.stat().st_mtime_ns
    found = lsm.power(analysis, patients=100, replicates=6, out=tmp_path / "power", **few)
    assert first.stat().st_mtime_ns == written
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "power/power.csv"), found.table)
    [row], gain = found.table.itertuples(), analysis.gain
    assert (row.replicates, row.failed, row.power) == (6, 0, 1)
    assert row.width == pytest.approx(gain.upper - gain.lower, rel=0.25)
    assert gain.lower < row.gain < gain.upper
