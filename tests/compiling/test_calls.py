import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lsm import compiling
from lsm.compiling import options


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(options._CPU_OPTIONS, "xla_cpu_no_such_option", True)
    monkeypatch.setattr(options, "cpu_options", options.cpu_options.__wrapped__)
    assert "xla_cpu_no_such_option" not in options.cpu_options()
    assert compiling.compiled(lambda x: x + 1)(jnp.ones(())) == 2


def test_numbers_that_are_equal_but_of_other_types_are_other_programs():
    step = compiling.compiled(lambda x, factor: (x * factor, "label"))
    found = [step(np.int32(2), factor) for factor in (1, 1.0)]
    assert [(x.dtype.kind, label) for x, label in found] == [("i", "label"), ("f", "label")]


def test_a_step_that_was_compiled_ahead_is_not_traced_or_compiled_again():
    def listen(event, seconds, **details):
        built.extend([event] * event.endswith("backend_compile_duration"))

    traced, built = [], []
    step = compiling.compiled(lambda x: traced.append(x) or 2 * x)
    compiling.cpu_options()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        compiling.compile_ahead((step, np.zeros(3)))
        assert len(traced) == 1
        assert step(np.ones(3)).tolist() == [2, 2, 2] and len(traced) == len(built) == 1
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_failure_to_compile_is_not_remembered(monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr(jax.stages.Lowered, "compile", exhausted)
    assert compiling.compiled(lambda x: x + 3)(np.zeros(())).item() == 3


def test_an_error_waits_for_the_real_call():
    step = compiling.compiled(lambda x: x.no_such_thing)
    compiling.compile_ahead((step, np.zeros(3)))
    with pytest.raises(AttributeError):
        step(np.zeros(3))


def test_a_step_is_in_float64_for_any_caller():
    values = np.full(300, 1 + 1e-12)
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(lambda by: by * values)(1.0)  # JAX now knows it as float64.
    with jax.enable_x64(False):
        np.testing.assert_array_equal(compiling.compiled(lambda each: 2 * each)(values), 2 * values)
    assert traced.consts
