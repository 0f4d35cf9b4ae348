import subprocess
import sys
from pathlib import Path

import jax
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import lsm
from lsm.compiling import lockstep
from lsm.storage import study_folder as store
from lsm.storage.study_folder import Task
from lsm.studies import batches, resources
from tests.studies.flares import quick

# The whole method: a latent fit, both kinds of policy, and every interval.
WHOLE = {
    "methods": ["latent-linear-deterministic", "latent-linear-stochastic"],
    "fit": {"states": 2},
    "patients": 60,
    "replicates": 5,
}
# Fails unless every step ran in a batch, on all the devices.
SHARDED = """
import sys, jax
from lsm.compiling import lockstep
from tests.studies.test_batches import WHOLE, quick
run, devices = lockstep._Batch.run, set()
def watched(self, kind, requests):
    found = run(self, kind, requests)
    assert found, kind
    devices.update(self.sharding.device_set)
    return found
lockstep._Batch.run = watched
quick(sys.argv[1], batch=eval(sys.argv[2]), **WHOLE)
assert len(devices) == jax.device_count() > 1
"""


def test_batches_are_even_and_enough_for_the_workers():
    tasks = [Task("a"), *(Task("a", size, index) for size in (10, 20) for index in range(7))]

    def lengths(most, workers):
        found = batches.make_batches(tasks, lambda name, size: most * 10 // size, workers)
        assert [task for each in found for task in each.tasks] == tasks
        return [(len(each.tasks), each.size) for each in found]

    assert lengths(6, 1) == [(1, 1), (4, 4), (3, 4), (3, 3), (3, 3), (1, 3)]
    assert lengths(100, 2) == [(1, 1), *[(4, 4), (3, 4)] * 2]


@pytest.mark.parametrize(
    ("backend", "host", "device", "size"),
    [
        ("cpu", 999, 999, 4),
        ("cpu", 5, 999, 2),
        ("gpu", 999, 11, 20),
        ("gpu", 13, 99, 6),
        ("gpu", 1, 1, 1),
    ],
)
def test_the_batch_fits_in_half_of_the_memory(monkeypatch, backend, host, device, size):
    monkeypatch.setattr(batches, "replicate_bytes", lambda *cell: 1)
    monkeypatch.setattr(resources, "free_memory", lambda: host)
    monkeypatch.setattr(resources, "device_memory", lambda: device)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(jax, "local_device_count", lambda: 4)
    assert batches.fitting_size(None, "a", 10) == size


@pytest.mark.parametrize("batch", [0, 257, 2.5, "all"])
def test_a_bad_batch_is_refused_before_any_work(tmp_path, batch):
    with pytest.raises(lsm.InputError, match="batch"):
        quick(tmp_path, batch=batch)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_batched_study_resumes_and_gives_the_same_table(tmp_path, monkeypatch):
    alone, write, run = (
        quick(tmp_path / "alone", replicates=5),
        store.write_json,
        lockstep._Batch.run,
    )

    def interrupted(path, content):
        write(path, content)
        if path.name.endswith(".1.json"):
            raise KeyboardInterrupt

    def batched(*arguments):
        found = run(*arguments)
        assert found
        return found

    monkeypatch.setattr(lockstep._Batch, "run", batched)
    monkeypatch.setattr(store, "write_json", interrupted)
    with pytest.raises(KeyboardInterrupt):
        quick(tmp_path / "batched", replicates=5, batch=3)
    assert lsm.load(tmp_path / "batched").pending == 3
    resumed = quick(tmp_path / "batched", replicates=5, batch=3)
    pd.testing.assert_frame_equal(resumed.rows, alone.rows, rtol=1e-7)


@pytest.fixture(scope="module")
def one_at_a_time(tmp_path_factory):
    return quick(tmp_path_factory.mktemp("alone"), **WHOLE).rows


@pytest.mark.slow
@pytest.mark.parametrize(("devices", "batch"), [(2, 5), (3, "auto")])
def test_several_devices_give_the_same_table(one_at_a_time, tmp_path, monkeypatch, devices, batch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", str(devices))
    command = [sys.executable, "-c", SHARDED, tmp_path, repr(batch)]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    pd.testing.assert_frame_equal(lsm.load(tmp_path).rows, one_at_a_time, rtol=1e-6)


@pytest.mark.slow
def test_workers_and_dask_spread_the_batches(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    alone = quick(tmp_path / "alone", replicates=7)
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as on:
        spread = quick(tmp_path / "dask", replicates=7, batch="auto", scheduler=on)
        assert any(on.run(lambda: lockstep._batched.cache_info().currsize).values())
    pd.testing.assert_frame_equal(spread.rows, alone.rows, rtol=1e-7)
    in_processes = quick(tmp_path / "workers", replicates=7, batch=2, workers=2)
    pd.testing.assert_frame_equal(in_processes.rows, alone.rows, rtol=1e-7)
