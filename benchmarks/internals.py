"""Our own L-BFGS, squaring primitive, XLA options and R-hat, against what could replace them."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
import optax
import optimistix
from scipy import optimize

from benchmarks.markdown import markdown
from benchmarks.timing import side_by_side
from lsm import compiling, core
from lsm.core.chain import squaring
from lsm.core.estimation.maximum import penalised_loss
from lsm.core.optimise import minimise
from lsm.procedures.latent.posterior import mixing
from tests import references

Loss = Callable[[Any], Any]


def own(loss: Loss, start: Any) -> tuple[Any, Any]:
    found = minimise(loss, start, 2000, 1e-5)
    return found.value, found.evaluations


def with_optax(loss: Loss, start: Any) -> tuple[Any, Any]:
    solver, evaluate = optax.lbfgs(memory_size=30), optax.value_and_grad_from_state(loss)

    def step(carry: Any) -> Any:
        point, state, _, count = carry
        value, gradient = evaluate(point, state=state)
        update, state = solver.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        gain = value - state[-1].value
        return point + update, state, gain, count + state[-1].info.num_linesearch_steps

    first = start, solver.init(start), np.inf, 1
    _, state, _, count = jax.lax.while_loop(lambda carry: carry[2] > 1e-5, step, first)
    return state[-1].value, count


def with_optimistix(loss: Loss, start: Any) -> tuple[Any, Any]:
    solver: Any = optimistix.LBFGS(rtol=0, atol=1e-3, history_length=30)
    found = optimistix.minimise(lambda at, _: loss(at), solver, start, max_steps=2000, throw=False)
    return found.state.f_info.f, found.stats["num_steps"]


def with_scipy(evaluate: Loss, start: Any) -> tuple[Any, Any]:
    found = optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", options={"maxcor": 30})
    return found.fun, found.nfev


def compare(title: str, runs: dict[str, Callable[[], Any]], *figures: str) -> None:
    timed = side_by_side(list(runs.values()), repeats=5, clock=time.process_time)
    rows = [
        (
            name,
            f"{each.compiling:.1f} s",
            f"{1e3 * each.seconds:.3g} ms",
            *(f"{figure:.8g}" for figure in each.result[: len(figures)]),
        )
        for name, each in zip(runs, timed, strict=True)
    ]
    print(markdown(["", "First call, extra", "Run", *figures], rows, title), flush=True)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    model, panel = references.model("mixed"), core.make_panel(references.visits("mixed"))
    truth, weights = core.to_vector(model), np.ones(len(panel.present))
    start = truth + np.random.default_rng(0).normal(0, 0.3, len(truth))

    def loss(vector: Any) -> Any:
        return penalised_loss(core.from_vector(model, vector), panel, weights)

    def gradient(options: dict[str, Any]) -> Any:
        return jax.jit(jax.value_and_grad(loss), compiler_options=options)

    options = compiling._options()
    jax.jit(jax.grad(loss)).trace(start)  # So that no side pays for the first trace.
    solvers = {"Ours": own, "Optax": with_optax, "Optimistix": with_optimistix}
    runs = {
        name: partial(jax.jit(partial(solver, loss), compiler_options=options), start)
        for name, solver in solvers.items()
    }
    runs["SciPy"] = partial(with_scipy, gradient(options), start)
    compare("L-BFGS", runs, "Loss", "Evaluations")

    runs = {"All": partial(gradient(options), start)}
    for name in options:
        others = {key: value for key, value in options.items() if key != name}
        runs[f"Without {name}"] = partial(gradient(others), start)
    jax.clear_caches()
    with mock.patch.object(squaring, "_implementation", lambda: squaring._fixed_loop):
        plain = gradient(options).lower(start).compile()
    jax.clear_caches()
    compare("Loss and gradient", runs | {"Without the primitive": partial(plain, start)}, "Loss")

    draws = np.random.default_rng(0).normal(size=(4, 1000, 100))

    def with_arviz() -> tuple[float]:
        import arviz

        data = arviz.convert_to_dataset(draws)
        arviz.ess(data)
        return (float(arviz.rhat(data).x.max()),)

    compare("R-hat", {"Ours": lambda: (mixing(draws)[0].max(),), "ArviZ": with_arviz}, "Largest")


if __name__ == "__main__":
    main()
