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

import lsm
from benchmarks.markdown import markdown
from benchmarks.timing import side_by_side
from lsm import core
from lsm.api.fitting import plan_fit
from lsm.compiling.options import compiler_options
from lsm.core.chain import squaring
from lsm.core.estimation.maximum import penalised_loss
from lsm.core.optimise import minimise
from lsm.errors import require
from lsm.procedures.latent.posterior import mixing
from lsm.procedures.latent.starts import starting_models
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
    options = {"maxcor": 30, "ftol": 1e-9}
    found = optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", options=options)
    return found.fun, found.nfev


def build(function: Loss, start: Any, options: dict[str, Any]) -> tuple[Any, float]:
    """The compiled function, and the processor time that tracing and compiling took."""
    jax.clear_caches()
    began = time.process_time()
    built = jax.jit(function, compiler_options=options).lower(start).compile()
    return built, time.process_time() - began


def compare(title: str, sides: dict[str, tuple[Any, float]], start: Any, *figures: str) -> None:
    runs = [partial(run, start) for run, _ in sides.values()]
    timed, rows = side_by_side(runs, repeats=3, clock=time.process_time), []
    for (name, (_, seconds)), each in zip(sides.items(), timed, strict=True):
        found = (f"{figure:.8g}" for figure in each.result[: len(figures)])
        rows.append((name, f"{seconds:.1f} s", f"{1e3 * each.seconds:.3g} ms", *found))
    print(markdown(["", "Compile", "Run", *figures], rows, title), flush=True)


def problem(visits: lsm.Visits, **options: Any) -> tuple[Loss, Any]:
    """A fit's loss, and its first start."""
    structure = plan_fit(visits, **options)[0]
    panel = structure.panel(visits)
    model, weights = next(starting_models(visits, panel, structure, 0)), 1.0 * panel.present
    start = core.to_vector(model)
    return lambda at: penalised_loss(core.from_vector(model, at), panel, weights), start


def solvers(title: str, loss: Loss, start: Any) -> None:
    options = compiler_options(optimised=True)
    each = {"Ours": own, "Optax": with_optax, "Optimistix": with_optimistix}
    sides = {name: build(partial(solve, loss), start, options) for name, solve in each.items()}
    evaluate, seconds = build(jax.value_and_grad(loss), start, options)
    sides["SciPy"] = partial(with_scipy, evaluate), seconds
    compare(f"L-BFGS: {title}", sides, start, "Loss", "Evaluations")


def switches(loss: Loss, start: Any) -> None:
    options, evaluate = compiler_options(optimised=True), jax.value_and_grad(loss)
    sides = {"All": build(evaluate, start, options)}
    for name in options:
        others = {key: value for key, value in options.items() if key != name}
        sides[f"Without {name}"] = build(evaluate, start, others)
    with mock.patch.object(squaring, "_implementation", lambda: squaring._fixed_loop):
        sides["Without the primitive"] = build(evaluate, start, options)
    compare("Loss and gradient", sides, start, "Loss")


def r_hat() -> None:
    arviz = require("arviz", "benchmarks", "This benchmark")

    def with_arviz(draws: np.ndarray) -> tuple[float, Any]:
        data = arviz.convert_to_dataset(draws)
        return float(arviz.rhat(data).x.max()), arviz.ess(data)

    sides = {"Ours": (lambda draws: (mixing(draws)[0].max(),), 0.0), "ArviZ": (with_arviz, 0.0)}
    compare("R-hat", sides, np.random.default_rng(0).normal(size=(4, 1000, 100)), "Largest")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    noisy = lsm.read_visits(lsm.simulate("noisy", patients=50), measures=["x1", "x2", "x3"])
    hard = problem(noisy, states=5)
    solvers("noisy", *hard)
    larger = lsm.read_visits(lsm.simulate("markov", patients=200), measures=["x1", "x2", "x3"])
    switches(*problem(larger, states=5))
    solvers("mixed", *problem(references.visits("mixed"), states=3, lags=0))
    r_hat()


if __name__ == "__main__":
    main()
