import jax
import pandas as pd
import pytest

import lsm
from lsm.storage import study_folder as store
from lsm.storage.study_folder import Task
from lsm.studies import batches, replicate, resources
from tests.studies.flares import quick

# The whole method: a latent fit, both kinds of policy, and every interval.
WHOLE = {
    "methods": ["latent-linear-deterministic", "latent-linear-stochastic"],
    "fit": {"states": 2},
    "patients": 60,
    "replicates": 5,
}


def test_batches_are_even_and_enough_for_the_workers():
    tasks = [Task("a"), *(Task("a", size, index) for size in (10, 20) for index in range(7))]

    def lengths(most, workers):
        found = batches.make_batches(tasks, most, workers)
        assert [task for each in found for task in each.tasks] == tasks
        return [(len(each.tasks), each.size) for each in found]

    assert lengths(3, 1) == [(1, 1), *[(3, 3), (3, 3), (1, 3)] * 2]
    assert lengths(6, 1) == lengths(100, 2) == [(1, 1), *[(4, 4), (3, 4)] * 2]


@pytest.mark.parametrize(
    ("host", "device", "sizes"),
    [(99, 99, [8]), (9, 99, [4, 4]), (99, 7, [3] * 3), (-5, 9, [1] * 8)],
)
def test_a_batch_is_cut_to_half_of_the_memory(monkeypatch, host, device, sizes):
    monkeypatch.setattr(batches, "replicate_bytes", lambda *cell: 1)
    monkeypatch.setattr(batches, "_compiled", set())
    monkeypatch.setattr(batches, "_outcomes", lambda design, part: [part.size])
    monkeypatch.setattr(resources, "device_memory", lambda: device)
    (batch,) = batches.make_batches([Task("a", 10, index) for index in range(8)], 8, 1)
    assert batches.perform(None, batch, host) == sizes


@pytest.mark.parametrize("batch", [0, 257, 2.5, "all"])
def test_a_bad_batch_is_refused_before_any_work(tmp_path, batch):
    with pytest.raises(lsm.InputError, match="batch"):
        quick(tmp_path, batch=batch)
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return quick(tmp_path_factory.mktemp("alone"), replicates=5).rows


@pytest.mark.slow
def test_a_batched_study_resumes_and_gives_the_same_table(alone, tmp_path, monkeypatch):
    write = store.write_json

    def interrupted(path, content):
        write(path, content)
        if path.name.endswith(".1.json"):
            raise KeyboardInterrupt

    monkeypatch.setattr(replicate, "run_replicate", None)  # No batch falls back on it.
    monkeypatch.setattr(store, "write_json", interrupted)
    with pytest.raises(KeyboardInterrupt):
        quick(tmp_path, replicates=5, batch=3)
    assert lsm.load(tmp_path).pending == 3
    pd.testing.assert_frame_equal(quick(tmp_path, replicates=5, batch=3).rows, alone, rtol=1e-7)


@pytest.mark.slow
def test_a_failed_analysis_leaves_the_rest_of_its_batch(alone, tmp_path, monkeypatch):
    choose, calls = replicate.choose, iter(range(9))
    monkeypatch.setattr(replicate, "run_replicate", None)
    monkeypatch.setattr(replicate, "choose", lambda x: choose(x) if next(calls) != 1 else 1 / 0)
    with pytest.warns(lsm.ResultWarning, match="1 of 5 analyses failed"):
        rows = quick(tmp_path, replicates=5, batch=3).rows
    assert rows.long_run.drop(1).tolist() == pytest.approx(alone.long_run.drop(1).tolist(), 1e-7)


@pytest.mark.slow
def test_a_batch_that_does_not_fit_runs_one_at_a_time(alone, tmp_path, monkeypatch):
    def exhausted(*arguments):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")

    monkeypatch.setattr(batches, "batched_returns", exhausted)
    pd.testing.assert_frame_equal(quick(tmp_path, replicates=5, batch=3).rows, alone, rtol=1e-7)


@pytest.mark.slow
def test_the_whole_method_gives_the_same_table_in_batches(tmp_path, monkeypatch):
    expected = quick(tmp_path / "alone", **WHOLE).rows
    monkeypatch.setattr(replicate, "run_replicate", None)
    pd.testing.assert_frame_equal(
        quick(tmp_path / "batch", batch=3, **WHOLE).rows, expected, rtol=1e-7
    )
