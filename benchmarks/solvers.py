"""Optimistix in place of our L-BFGS and our root finder, on the work that they really do.

python -m benchmarks.solvers
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import lsm
from benchmarks import starts
from benchmarks.markdown import markdown
from lsm import core
from lsm.api.analyzing import make_settings
from lsm.compiling import compiled
from lsm.core.bellman import improve
from lsm.core.bellman.equations import bellman_terms
from lsm.core.estimation import maximum
from lsm.core.optimise import Minimum, descend
from lsm.data.reading import conform
from lsm.procedures.analysis.learning import prepare
from lsm.procedures.latent import maximise

COHORTS, STARTS = 4, 10
climb = maximise._climb.__wrapped__  # type: ignore[attr-defined]


def with_optimistix(
    both: Callable[[Any], Any], start: Any, evaluations: Any, tolerance: Any, futile: Any
) -> Minimum:
    """Step by step, since `optimistix.minimise` compiles again for each limit on evaluations."""
    solver: Any = optimistix.LBFGS(rtol=0, atol=tolerance**0.5, history_length=30)
    fixed: Any = None, {}

    # A large cohort's blocks give the gradient with the value, even at a step that is refused.
    loss = jax.custom_jvp(lambda at: both(at)[0])

    @loss.defjvp
    def along(at: Any, change: Any) -> Any:
        value, gradient = both(*at)
        return value, gradient @ change[0]

    def function(at: Any, _: Any) -> Any:
        return loss(at), None

    def step(carry: Any) -> Any:
        point, state, count = carry
        point, state, _ = solver.step(
            function, point, *fixed, eqx.combine(state, rest), frozenset()
        )
        return point, eqx.filter(state, eqx.is_array), count + 1

    def unfinished(carry: Any) -> Any:
        point, state, count = carry
        early = futile(Minimum(point, state.f_info.f, point, count, state.terminate)) & (count > 1)
        return ~state.terminate & (count < evaluations) & ~early

    scalar = jax.ShapeDtypeStruct((), start.dtype)
    first = solver.init(function, start, *fixed, scalar, None, frozenset())
    first, rest = eqx.partition(first, eqx.is_array)
    point, state, count = jax.lax.while_loop(unfinished, step, (start, first, jnp.array(0)))
    return Minimum(point, state.f_info.f, state.f_info.grad, count, state.terminate)


SIDES: dict[str, Any] = {"Ours": descend, "Optimistix": with_optimistix}


def whole_fits() -> None:
    """`lsm.fit` with its default starts. The first fit's extra time is the compiling."""
    rows = []
    for scenario in starts.PATIENTS:
        setting, tables = starts.cohorts(scenario)
        list(starts.fits(setting, tables[:1]))  # All but the climb is now compiled.
        sides = {}
        for name, side in SIDES.items():
            fresh = compiled(lambda *given: climb(*given))
            with (
                mock.patch.object(maximum, "descend", side),
                mock.patch.object(maximise, "_climb", fresh),
            ):
                sides[name] = np.array(list(starts.fits(setting, [tables[0], *tables])))
        best = np.max([found[1:, 0] for found in sides.values()], axis=0)
        for name, found in sides.items():
            times = f"{found[0, 2] - found[1, 2]:.1f} s", f"{found[1:, 2].sum():.2f} s"
            lower = (found[1:, 0] < best - 0.05).sum()
            rows.append([scenario, name, *times, int(found[1:, 1].sum()), lower])
    header = ["", "", "Compile", "Run", "Evaluations", "On a lower peak"]
    print(markdown(header, rows, f"{starts.COHORTS} fits of each scenario"), flush=True)


def timed(function: Any, cases: list[Any]) -> tuple[list[Any], str, str]:
    """The results, the processor time of the first call, and that of all the cases afterwards."""
    began = time.process_time()
    jax.block_until_ready(function(*cases[0]))
    compiled = time.process_time()
    found = jax.block_until_ready([function(*case) for case in cases])
    return found, f"{compiled - began:.1f} s", f"{time.process_time() - compiled:.2f} s"


def climbs(problems: list[Any]) -> None:
    """The regime's search, from random starts."""
    cases, rng, sides = [], np.random.default_rng(0), {}
    for problem in problems:
        policy = core.LinearPolicy.indifferent(problem.basis, problem.decisions.states)
        search = improve.PolicySearch(
            policy, problem.decisions.states, problem.equations, np.array(True)
        )
        weight = problem.decisions.weight
        for start in rng.normal(size=(STARTS, policy.coefficients.size)):
            penalty = np.asarray(search.default_penalty(np.count_nonzero(weight)))
            cases += [(search, start, penalty, np.array(s)) for s in (1.0, 3.0)]
    for name, side in SIDES.items():
        with mock.patch.object(improve, "descend", side):
            sides[name] = timed(eqx.filter_jit(lambda search, *at: search.climb(*at)), cases)
    best = np.min([[each.value for each in found] for found, *_ in sides.values()], axis=0)
    rows = [
        [name, *times, sum(e.evaluations for e in found), sum(e.converged for e in found),
         int((np.array([each.value for each in found]) > best + 0.01).sum())]
        for name, (found, *times) in sides.items()
    ]  # fmt: skip
    header = ["", "Compile", "Run", "Evaluations", "Converged", "On a lower peak"]
    print(markdown(header, rows, f"{len(cases)} climbs of a regime's value"), flush=True)


class Network(core.AbstractValueModel):
    inner: Any
    outer: Any

    def __call__(self, state: core.State) -> Any:
        return self.outer @ jnp.tanh(self.inner @ state.belief)


def roots(problems: list[Any]) -> None:
    """A small network as the value model, from random starts."""
    cases, rng = [], np.random.default_rng(0)
    for problem in problems:
        for _ in range(STARTS):
            model = Network(rng.normal(size=(1, 5)) / 2, rng.normal(size=1))
            decisions = eqx.tree_at(lambda each: each.value_model, problem.decisions, model)
            cases.append((decisions,))

    def ours(decisions: core.Decisions) -> Any:
        solution = decisions.equations().solve(None)
        return jnp.isfinite(solution.value), jnp.linalg.matrix_rank(solution.system, 1e-8)

    def theirs(solver: Any) -> Any:
        def solved(decisions: core.Decisions) -> Any:
            transitions = decisions.equations().transitions

            def equations(at: Any, _: Any) -> Any:
                terms = core.estimating_function(transitions, 1 / transitions.weight.sum(), at)
                return terms.sum(axis=0) - 1e-10 * (at - start).at[0].set(0)

            start = jnp.append(0.0, core.to_vector(transitions.model))
            root = optimistix.root_find(equations, solver, start, max_steps=200, throw=False)
            terms, weight = bellman_terms(transitions, root.value), transitions.weight
            instruments, differences = terms.slopes.written_out()
            system = (instruments * weight / weight.sum()) @ differences.T
            return jnp.abs(equations(root.value, None)).max() < 1e-7, jnp.linalg.matrix_rank(
                system, 1e-8
            )

        return solved

    sides = {"Ours": ours, "Optimistix, Newton": theirs(optimistix.Newton(1e-8, 1e-8))}
    sides["Optimistix, Levenberg-Marquardt"] = theirs(optimistix.LevenbergMarquardt(1e-8, 1e-8))
    timings = {name: timed(eqx.filter_jit(side), cases) for name, side in sides.items()}
    # Beliefs sum to one, so one of the 7 coefficients may be spare. At a lower rank the network
    # has gone flat or lost its inputs, which solves the equations and estimates nothing.
    rows = [
        [name, *times, sum(ok for ok, _ in found), sum(ok & (rank >= 6) for ok, rank in found)]
        for name, (found, *times) in timings.items()
    ]
    print(markdown(["", "Compile", "Run", "Solved", "Not degenerate"], rows, f"{len(cases)} roots"))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", lsm.ResultWarning)
    table = lsm.simulate("noisy", patients=100, replicates=COHORTS)
    fit = lsm.fit(lsm.read_visits(table.query("replicate == 0").drop(columns="replicate")), 5)
    settings = make_settings(utility="2 - abs(next.x1) - abs(next.x3)", criterion=lsm.Average())
    sets = (conform(own, fit.visits.schema) for _, own in table.groupby("replicate"))
    prepared = [prepare(replace(each, sizes={"visits": 3072}), fit, settings) for each in sets]
    whole_fits()
    climbs(prepared)
    roots(prepared)
