import os
import subprocess
import sys
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest

from lsm import core
from lsm.compiling import calls, compiled, exports
from lsm.core.arrays import take
from lsm.core.regime.state import at_visits
from lsm.core.regime.values import ValueTerms
from lsm.storage import cache

STATES = core.State(np.eye(2), np.ones((2, 1)), np.eye(2), np.ones((2, 2), bool), {})


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("LSM_PROGRAM_DIR", str(tmp_path))
    yield tmp_path
    calls._slot.cache_clear()


def afresh(function, *arguments):
    calls._slot.cache_clear()
    return compiled(function)(*arguments)


def test_a_saved_program_is_not_traced_again_and_keeps_its_result_whole(folder, monkeypatch):
    first = afresh(core.State.believing, STATES, np.ones((2, 2)) / 2, 2)
    monkeypatch.setattr(calls.Form, "trace", None)
    assert eqx.tree_equal(afresh(core.State.believing, STATES, np.ones((2, 2)) / 2, 2), first)
    assert first.joint.shape == (2, 2, 1)


def test_calls_that_differ_in_anything_but_their_numbers_have_other_programs(folder):
    terms = ValueTerms(core.Linear())
    for each in (terms, replace(terms, degree=2), replace(terms, basis=core.Quadratic())):
        np.testing.assert_allclose(afresh(at_visits, each, STATES), at_visits(each, STATES))
    afresh(at_visits, terms, STATES.replace(features=np.zeros((2, 1))))
    assert len(list(folder.iterdir())) == 3
    afresh(at_visits, terms, STATES.replace(features=np.zeros((2, 3))))
    afresh(at_visits, terms, STATES.replace(features=np.zeros((2, 3), np.float32)))
    assert len(list(folder.iterdir())) == 5


def test_other_source_or_settings_have_other_programs(folder, monkeypatch):
    afresh(at_visits, core.Linear(), STATES)
    monkeypatch.setattr(exports, "provenance", lambda: {"source": "edited"})
    afresh(at_visits, core.Linear(), STATES)
    with jax.default_matmul_precision("bfloat16"):
        afresh(at_visits, core.Linear(), STATES)
    assert len(list(folder.iterdir())) == 3


class Doubled(eqx.Module):
    def __call__(self, state):
        return 2 * state.belief


def test_code_from_elsewhere_is_never_saved(folder):
    for own in (Doubled(), lambda state: 2 * state.belief):
        assert np.asarray(afresh(at_visits, own, STATES)).sum() == 4
    # A method's name says nothing of the object that it is bound to.
    afresh(core.Linear().__call__, take(STATES, 0))
    assert not list(folder.iterdir())


@pytest.mark.parametrize("damage", [lambda old: old[:-9], lambda old: old[:-9] + b"x" + old[-8:]])
def test_a_damaged_file_is_replaced(folder, damage):
    first = afresh(at_visits, core.Linear(), STATES)
    (path,) = folder.iterdir()
    path.write_bytes(damaged := damage(path.read_bytes()))
    np.testing.assert_array_equal(afresh(at_visits, core.Linear(), STATES), first)
    assert path.read_bytes() != damaged


def test_a_second_run_of_the_command_traces_and_compiles_nothing_and_writes_the_same(
    analysis, tmp_path, monkeypatch
):
    program = """
from lsm.storage import cache
cache.enable()  # As the command does, before JAX is imported.
import atexit, sys, jax, lsm.cli
from lsm.compiling.forms import Form
seen, trace = set(), Form.trace
Form.trace = lambda *arguments: seen.add("traced") or trace(*arguments)
jax.monitoring.register_event_listener(lambda event, **_: seen.add(event.split("/")[-1]))
slow = {"matplotlib", "sklearn", "optax", "numpyro", "jinja2"}
watched = lambda: sorted(seen & {"traced", "cache_misses", "cache_hits"} | slow & set(sys.modules))
atexit.register(lambda: print(watched(), file=sys.stderr))
lsm.cli.main()
"""
    analysis.save(tmp_path / "result.lsm")
    analysis.visits.table.to_csv(tmp_path / "visits.csv", index=False)
    monkeypatch.setenv("LSM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    command = [sys.executable, "-c", program, "recommend", tmp_path, tmp_path / "visits.csv"]
    cold, warm = (subprocess.run(command, capture_output=True, check=True) for _ in range(2))
    assert cold.stderr.endswith(b"['cache_misses', 'traced']\n")
    assert warm.stderr.endswith(b"['cache_hits']\n")
    assert warm.stdout == cold.stdout and len(warm.stdout.splitlines()) == len(analysis.visits) + 1


def test_the_cache_is_trimmed_of_its_own_oldest_entries(tmp_path, monkeypatch):
    for age, name in enumerate(["jit_new-cache", "jit_old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (0, 1000 - age))
    monkeypatch.setattr(cache, "_MOST_BYTES", 150)
    monkeypatch.setattr(os, "environ", {"LSM_CACHE_DIR": str(tmp_path)})
    cache.enable()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["jit_new-cache", "notes.txt"]
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == str(tmp_path)
