import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

import lsm
from lsm.storage import study_folder as store
from lsm.studies import replicate, resources, workers
from tests.studies.flares import quick


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    return quick(tmp_path_factory.mktemp("whole"))


@pytest.fixture(autouse=True)
def workers_share_compiled_code(monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))


@pytest.mark.slow
def test_a_killed_study_resumes_and_gives_the_same_table(uninterrupted, tmp_path):
    program = (
        f"from tests.studies.flares import quick; quick({str(tmp_path)!r}, workers=2, batch=2)"
    )
    with subprocess.Popen([sys.executable, "-c", program]) as process:
        while len(list(tmp_path.glob("replicates/*.json"))) < 3:
            assert process.poll() is None
            time.sleep(0.005)
        children = psutil.Process(process.pid).children()
        process.kill()
    assert len(children) >= 2
    deadline = time.monotonic() + 60
    while any(map(alive, children)):
        assert time.monotonic() < deadline, "The workers outlived the study."
        time.sleep(0.05)
    assert lsm.load(tmp_path).pending > 0
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("replicates/*.json")}
    pd.testing.assert_frame_equal(quick(tmp_path).rows, uninterrupted.rows, rtol=1e-9)
    assert finished == {path: path.stat().st_mtime_ns for path in finished}


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
def test_a_dask_cluster_survives_the_loss_of_a_worker(uninterrupted, tmp_path, monkeypatch):
    write, killed = store.write_json, []

    def write_then_kill(path, content):
        write(path, content)
        if not killed and path.parent.name == "replicates":
            busy = next(worker for worker, tasks in client.processing().items() if tasks)
            killed.append(processes[busy])
            psutil.Process(killed[0]).kill()

    monkeypatch.setattr(store, "write_json", write_then_kill)
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        processes = client.run(os.getpid)
        study = quick(tmp_path / "address", scheduler=cluster.scheduler_address)
        again = quick(tmp_path / "client", scheduler=client, replicates=2)
        assert client.status == "running"
    assert killed and os.getpid() not in processes.values()
    pd.testing.assert_frame_equal(study.rows, uninterrupted.rows, rtol=1e-9)
    pd.testing.assert_frame_equal(again.rows, uninterrupted.rows[:2], rtol=1e-9)


def test_failures_are_counted_and_shown(tmp_path, monkeypatch):
    choose, calls = replicate.choose, iter(range(9))

    def unreliable(prepared):
        return choose(prepared) if next(calls) != 1 else 1 / 0

    monkeypatch.setattr(replicate, "choose", unreliable)
    with pytest.warns(lsm.ResultWarning, match="1 of 3 analyses failed.*ZeroDivisionError"):
        study = quick(tmp_path, replicates=3)
    assert study.values()[["replicates", "failed"]].to_numpy().tolist() == [[3, 1]]
    assert study.rows.long_run.isna().tolist() == [False, True, False]
    assert "1 of 3 analyses failed" in repr(lsm.load(tmp_path))


@pytest.mark.parametrize(
    ("step", "error"),
    [
        ("choose", MemoryError()),
        ("fit_structure", jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")),
        ("returns", OSError(12, "Cannot allocate memory")),
    ],
)
def test_a_replicate_that_ran_out_of_memory_is_tried_again(tmp_path, monkeypatch, step, error):
    whole, calls = getattr(replicate, step), iter(range(9))

    def short_of_memory(*arguments):
        if next(calls) == 1:
            raise error
        return whole(*arguments)

    monkeypatch.setattr(replicate, step, short_of_memory)
    with pytest.warns(lsm.ResultWarning):
        study = quick(tmp_path, replicates=2)
    assert [each.code for each in study.warnings] == [
        "replicates-pending",
        "replicates-interrupted",
    ]
    assert study.pending == 1 and type(error).__name__ in study.warnings[1]
    again = quick(tmp_path, replicates=2)
    assert again.rows.long_run.notna().tolist() == [True, True]


def test_a_real_failure_to_allocate_is_the_machines():
    with pytest.raises(Exception) as caught:
        jax.jit(lambda x: jax.numpy.full((2**28, 2**28), x))(1.0).block_until_ready()
    assert resources.machine_failed(caught.value)
    assert not resources.machine_failed(jax.errors.JaxRuntimeError("INVALID_ARGUMENT: shapes"))


def settings_of_worker(batch, memory):
    return [(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"], os.environ["PJRT_NPROC"], memory)]


def test_local_workers_share_the_card_the_cores_and_the_memory(monkeypatch):
    monkeypatch.setattr(resources, "usable_cores", lambda: 6)
    monkeypatch.setattr(resources, "free_memory", lambda: 8e9)
    before = dict(os.environ)
    ((_, found),) = workers.in_processes(settings_of_worker, [store.Task("a")], 1, 2)
    assert found == ("false", "3", 4e9) and dict(os.environ) == before
