import threading
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lsm.compiling import compiled, lockstep
from lsm.errors import InputError
from lsm.precision import in_float64


@compiled
def halved(x):
    return {"x": x / 2, "unit": "days"}


@compiled
def drawn(key, x):
    return x + jax.random.normal(key)


@in_float64
def job(seed):
    """Each takes its own number of steps, and one has arrays of another size."""
    x = np.full(2 + (seed == 3), 3.0**seed)
    while x.max() > 1:
        x = halved(x)["x"]
    return np.asarray(drawn(jax.random.key(seed), x))


@pytest.fixture
def programs(monkeypatch):
    """The number of jobs that each batched program served."""
    served, together = [], lockstep._Batch._together

    def counted(self, kind, requests):
        found = together(self, kind, requests)
        served.append(len(found))
        return found

    monkeypatch.setattr(lockstep._Batch, "_together", counted)
    return served


def test_jobs_that_part_ways_share_programs_and_get_their_own_results(programs):
    found = lockstep.in_step([partial(job, seed) for seed in range(5)], 6)
    for seed, each in enumerate(found):
        np.testing.assert_allclose(each, job(seed), rtol=1e-6)
    # 2, 4, 5 and 7 halvings and five draws: every call was batched, in fewer programs.
    assert sum(programs) == 23 and len(programs) < 17 and max(programs) > 2


def test_a_batch_computes_in_float64(programs):
    precise = in_float64(lambda: np.asarray(halved(np.full(1, 2 + 2e-12))["x"]))
    assert [each.item() for each in lockstep.in_step([precise] * 2, 2)] == [1 + 1e-12] * 2
    assert programs == [2]


def test_a_lock_held_through_a_call_stops_nobody(monkeypatch):
    def locked():
        with lock:
            return float(halved(np.ones(()))["x"])

    lock = threading.Lock()
    monkeypatch.setattr(lockstep, "_PATIENCE", 0.01)
    assert lockstep.in_step([locked] * 3, 3) == [0.5] * 3


def test_an_array_that_was_changed_in_place_is_read_again():
    def twice():
        x = np.ones(2)
        halved(x)
        x += 1
        return halved(x)["x"].tolist()

    assert lockstep.in_step([twice, twice], 2) == [[1, 1]] * 2


def test_a_batch_that_does_not_fit_runs_one_at_a_time(monkeypatch):
    def exhausted(*arguments):
        raise RuntimeError("RESOURCE_EXHAUSTED")

    monkeypatch.setattr(lockstep, "_batched", exhausted)
    found = lockstep.in_step([partial(job, 1), partial(job, 2)], 2)
    np.testing.assert_array_equal(found, [job(1), job(2)])


def test_each_job_gets_its_own_error():
    @compiled
    def picky(x):
        if len(x) > 2:
            raise InputError("Too long.")
        return jnp.sum(x)

    def attempt(size):
        try:
            return float(picky(np.ones(size)))
        except InputError as error:
            return str(error)

    assert lockstep.in_step([partial(attempt, n) for n in (2, 3, 2)], 3) == [2, "Too long.", 2]


def test_an_interrupt_ends_every_job_and_none_takes_it_for_a_failure(monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    def careful():
        try:
            job(2)
        except Exception as error:
            caught.append(error)

    caught, before = [], set(threading.enumerate())
    monkeypatch.setattr(lockstep, "_batched", interrupted)
    with pytest.raises(KeyboardInterrupt):
        lockstep.in_step([careful] * 3, 3)
    deadline = time.monotonic() + 30
    while set(threading.enumerate()) - before:
        assert time.monotonic() < deadline
        time.sleep(0.01)
    assert not caught
