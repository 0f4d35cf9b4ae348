"""The runner's logic on local Dask clusters, with cheap jobs in place of replicates."""

import importlib
import logging
import os
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial

import dask
import jax
import jax.numpy as jnp
import pytest
from distributed import Client, LocalCluster, get_worker

import lsm
from lsm.storage.study_folder import Task
from lsm.studies import cluster, parcel

TASKS = [Task("a", 10, index) for index in range(128)]
# A scheduler on which `import lsm` fails.
SCHEDULER = """
import asyncio, sys
from distributed import Scheduler
sys.modules["lsm"] = sys.modules["jax"] = None
async def main():
    async with Scheduler(host="127.0.0.1", port=0, dashboard_address="127.0.0.1:0") as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()
asyncio.run(main())
"""
SCENARIO = """
import jax
from lsm.core import Protocol
from tests.studies.flares import Flares
from {helper} import bonus

class Mine(Flares):
    def utility(self, state, treatment, following):
        return bonus() + treatment

def work(scenario, batch, memory):
    utility = jax.jit(lambda each: each.utility(None, each.noise, None))
    return [[float(utility(scenario)), __name__ in __import__("sys").modules]]
"""


def named(batch, memory):
    time.sleep(0.02)
    return [[get_worker().name]] * len(batch.tasks)


@pytest.fixture
def threads(monkeypatch):
    """A cluster of one worker in this process."""
    monkeypatch.setattr(cluster, "_POLL", 0.05)
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    local |= {"processes": False, "threads_per_worker": 1, "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=1, protocol="tcp", memory_limit=0, **local) as found:
        yield found


def test_a_worker_that_joins_late_gets_its_share(threads):
    work = cluster.on_dask(named, TASKS, 256, threads)
    first = next(work)
    threads.scale(2)
    done = dict([first, *work])
    shares = Counter(name for (name,) in done.values())
    assert sorted(done) == TASKS and len(shares) == 2 and min(shares.values()) > 16


def test_the_first_workers_may_take_any_time(threads, monkeypatch):
    monkeypatch.setattr(cluster, "_able_workers", lambda client: 0)
    monkeypatch.setattr(cluster, "_PATIENCE", 0.01)
    work = cluster.on_dask(lambda *_: [[time.sleep(0.3)]], TASKS[:1], 1, threads)
    assert len(list(work)) == 1


def test_a_cluster_that_loses_its_workers_says_so(threads):
    with dask.config.set({"distributed.scheduler.no-workers-timeout": "1s"}):
        work = cluster.on_dask(named, TASKS, 1, threads)
        next(work)
    time.sleep(0.3)  # Some results are then lost with the worker.
    threads.scale(0)
    while threads.workers:
        time.sleep(0.01)
    with pytest.raises(lsm.InputError, match=r"no worker for 1 s.*resumes"):
        list(work)


def test_results_that_are_lost_with_their_worker_are_made_again(threads):
    work = cluster.on_dask(named, TASKS[:8], 1, threads)
    first = next(work)
    time.sleep(0.3)
    threads.scale(0)
    while threads.workers:
        time.sleep(0.01)
    threading.Timer(1, threads.scale, [1]).start()
    assert sorted(task for task, _ in [first, *work]) == TASKS[:8]


def test_a_cluster_that_closes_says_so(threads):
    work = cluster.on_dask(named, TASKS, 1, threads)
    next(work)
    threads.close()
    with pytest.raises(lsm.InputError, match=r"cluster was lost.*resumes"):
        list(work)


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    """A client, the scheduler's process and the worker's folder. None shares the others' path."""
    home, dropped = tmp_path_factory.mktemp("worker"), ("JAX_COMPILATION", "LSM_", "PJRT_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(dropped)}
    environment |= {"PYTHONPATH": os.pathsep.join(sys.path), "LSM_CACHE_DIR": str(home / "cache")}
    with ExitStack() as stack:

        def start(*arguments, **options):
            command = [sys.executable, *arguments]
            process = subprocess.Popen(command, env=environment, cwd=home, **options)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        scheduler = start("-c", SCHEDULER, stdout=subprocess.PIPE, text=True)
        address = scheduler.stdout.readline().strip()
        options = "--nthreads=1", "--memory-limit=3GB", "--no-nanny", "--host=127.0.0.1"
        start("-m", "dask", "worker", address, *options, "--dashboard-address=127.0.0.1:0")
        yield stack.enter_context(Client(address, set_as_default=False)), scheduler, home


def once(work, remote):
    ((_, found),) = cluster.on_dask(work, TASKS[:1], 1, remote[0])
    return found


def test_a_worker_keeps_float64_and_has_limits_and_a_cache(remote):
    def look(array, batch, memory):
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # However quick it is.
        jax.jit(lambda x: jnp.sort(jnp.sin(x)))(jnp.ones(9))
        settings = [os.environ[name] for name in ("PJRT_NPROC", "XLA_PYTHON_CLIENT_PREALLOCATE")]
        return [[array.item(), *settings, memory]]

    with jax.enable_x64(True):
        *found, memory = once(partial(look, jnp.asarray(1 + 1e-12)), remote)
    assert found == [1 + 1e-12, "1", "false"] and memory < 3e9
    assert list((remote[2] / "cache").glob("jit_*"))


@pytest.mark.parametrize("theirs", ["none", "same", "stale"])
def test_a_scenario_from_the_users_own_module_runs(remote, tmp_path, monkeypatch, theirs):
    def write(folder, bonus):
        (folder / f"scenario_{theirs}.py").write_text(SCENARIO.format(helper=f"helper_{theirs}"))
        (folder / f"helper_{theirs}.py").write_text(f"def bonus():\n    return {bonus}\n")

    write(tmp_path, 10)
    if theirs != "none":
        write(remote[2], 10 if theirs == "same" else 20)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module(f"scenario_{theirs}")
    assert once(partial(module.work, module.Mine(0.5)), remote) == [10.5, theirs == "same"]


def test_a_module_that_cannot_be_sent_is_named(remote, tmp_path, monkeypatch):
    code = "import threading\nLOCK = threading.Lock()\ndef work(*_):\n    return [[LOCK.locked()]]"
    (tmp_path / "locked.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(lsm.InputError, match="lacks your version of 'locked'"):
        once(importlib.import_module("locked").work, remote)


def test_a_worker_with_other_code_is_refused(remote, monkeypatch):
    edited = parcel.provenance() | {"source": "edited"}
    monkeypatch.setattr(parcel, "provenance", lambda: edited)
    with pytest.raises(lsm.InputError, match=r"A worker on .* the study runs .*source edited"):
        once(named, remote)


def test_a_worker_without_lsm_is_refused(monkeypatch):
    entry = cluster._entry()
    monkeypatch.setitem(sys.modules, cluster.__name__, None)
    assert "lacks this version of lsm" in entry(b"", b"")


def test_a_mistake_on_a_worker_reaches_the_caller(remote):
    def mistaken(batch, memory):
        raise lsm.InputError("Check the scenario.")

    with pytest.raises(lsm.InputError, match="Check the scenario"):
        once(mistaken, remote)


def test_a_scheduler_that_is_killed_says_so(remote):
    """It ends the cluster, so it comes last."""
    work = cluster.on_dask(named, TASKS, 1, remote[0])
    next(work)
    remote[1].kill()
    with pytest.raises(lsm.InputError, match="cluster was lost"):
        list(work)
