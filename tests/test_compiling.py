import jax.numpy as jnp

from lsm import compiling


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(compiling._CPU_OPTIONS, "xla_cpu_no_such_option", True)
    monkeypatch.setattr(compiling, "cpu_options", compiling.cpu_options.__wrapped__)
    assert "xla_cpu_no_such_option" not in compiling.cpu_options()
    assert compiling.compiled(lambda x: x + 1)(jnp.ones(())) == 2
