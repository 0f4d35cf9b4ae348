import subprocess
import sys
from dataclasses import replace

import equinox as eqx
import numpy as np
import pytest

from lsm import core
from lsm.compiling import calls, compiled, store
from lsm.core.arrays import take
from lsm.core.regime.state import at_visits
from lsm.core.regime.values import ValueTerms

STATES = core.State(np.eye(2), np.ones((2, 1)), np.eye(2), np.ones((2, 2), bool), {})


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("LSM_PROGRAM_DIR", str(tmp_path))
    yield tmp_path
    calls._programs.cache_clear()


def afresh(function, *arguments):
    calls._programs.cache_clear()
    return compiled(function)(*arguments)


def test_a_saved_program_is_not_lowered_again_and_keeps_its_result_whole(folder, monkeypatch):
    first = afresh(core.State.believing, STATES, np.ones((2, 2)) / 2, 2)
    monkeypatch.setattr(calls.Form, "jit", None)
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


def test_other_source_or_libraries_have_other_programs(folder, monkeypatch):
    afresh(at_visits, core.Linear(), STATES)
    monkeypatch.setattr(store, "_surroundings", lambda: b"a later release")
    afresh(at_visits, core.Linear(), STATES)
    assert len(list(folder.iterdir())) == 2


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


def test_a_second_run_of_the_command_traces_nothing_and_writes_the_same(
    analysis, tmp_path, monkeypatch
):
    program = """
import atexit, sys, jax, lsm.cli
lowered = []
def listen(event, seconds, **details):
    lowered.extend([details] * event.endswith("jaxpr_to_mlir_module_duration"))
jax.monitoring.register_event_duration_secs_listener(listen)
slow = {"matplotlib", "sklearn", "optax", "numpyro", "jinja2", "scipy.special", "scipy.linalg"}
atexit.register(lambda: print(len(lowered) > 0, sorted(slow & set(sys.modules)), file=sys.stderr))
lsm.cli.main()
"""
    analysis.save(tmp_path / "result.lsm")
    analysis.visits.table.to_csv(tmp_path / "visits.csv", index=False)
    monkeypatch.setenv("LSM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    command = [sys.executable, "-c", program, "recommend", tmp_path, tmp_path / "visits.csv"]
    cold, warm = (subprocess.run(command, capture_output=True, check=True) for _ in range(2))
    assert cold.stderr.endswith(b"True []\n")
    assert warm.stderr.endswith(b"False []\n")
    assert warm.stdout == cold.stdout and len(warm.stdout.splitlines()) == len(analysis.visits) + 1


def test_a_saved_program_gets_lapack_and_scipy_then_imports_whole(folder):
    program = """
import sys, numpy as np
from lsm.compiling import compiled
from lsm.core.model.gaussian import _root_and_inverse
print(compiled(_root_and_inverse)(np.diag([4.0, 9]))[0].tolist(), "scipy.linalg" in sys.modules)
import scipy.linalg.cython_lapack
assert scipy.linalg.cython_lapack.__pyx_capi__ and scipy.linalg.cholesky([[4.0]]) == 2
"""
    for imported in (True, False):  # Only lowering imports the package.
        run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
        assert (run.returncode, run.stdout.strip()) == (0, f"[[2.0, 0.0], [0.0, 3.0]] {imported}")
