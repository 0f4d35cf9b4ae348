"""Climb the likelihood from several starts, and say whether the top was reached."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from lsm.compiling import compiled, meanwhile
from lsm.core.chain.filtering import AnyPanel, run_filter
from lsm.core.estimation.convergence import TOLERANCE, Status, check_peak
from lsm.core.estimation.information import RIDGE, Information, observed_information
from lsm.core.estimation.maximum import climb_likelihood
from lsm.core.model.latent import LatentModel
from lsm.core.optimise import Minimum
from lsm.core.parameters import from_vector, to_vector
from lsm.precision import to_host

_climb, _information = compiled(climb_likelihood), compiled(observed_information)
_TRIAL_EVALUATIONS = 40
_FINALISTS = 3
_NEWTON_ROUNDS = 12
_PROBES = 8


class Climb(NamedTuple):
    """One start's progress."""

    vector: np.ndarray
    loss: float = np.inf
    evaluations: int = 0
    settled: bool = False


class Maximum(NamedTuple):
    model: LatentModel
    information: Information
    problem: str | None  # Why the fit has not converged.
    finalists: tuple[float, ...]  # The log-likelihood that each full climb reached, best first.


class Climber:
    def __init__(self, template: LatentModel, panel: AnyPanel, limit: int, seed: int) -> None:
        self.template, self.panel, self.limit = template, jax.device_put(panel), limit
        self.weights = np.ones(len(panel.present))
        self.rng = np.random.default_rng(seed)

    def _run(
        self, at: np.ndarray, weights: np.ndarray, scaling: np.ndarray, limit: int, tolerance: float
    ) -> Minimum:
        arguments = weights, scaling, np.asarray(limit), np.asarray(tolerance)
        return to_host(_climb(from_vector(self.template, at), self.panel, *arguments))

    def step(self, climb: Climb, scaling: np.ndarray, limit: int, tolerance: float) -> Climb:
        limit = max(min(limit, self.limit - climb.evaluations), 1)
        found = self._run(climb.vector, self.weights, scaling, limit, tolerance)
        used = climb.evaluations + int(found.evaluations)
        return Climb(found.point, float(found.value), used, bool(found.settled))

    def diagonal_scaling(self, vector: np.ndarray, floor: float) -> np.ndarray:
        """Visits' scores are uncorrelated, so sums with random signs estimate the information."""
        identity = np.eye(len(vector))
        signs = self.rng.choice([-1.0, 1.0], (_PROBES, len(self.weights)))
        probes = [self._run(vector, weights, identity, 1, 0.0).gradient for weights in signs]
        return identity / np.sqrt(np.square(probes).mean(axis=0) + floor)

    def trial(self, start: LatentModel) -> Climb:
        vector = to_vector(start)
        return self.step(Climb(vector), self.diagonal_scaling(vector, 1), _TRIAL_EVALUATIONS, 1e-4)

    def finish(self, climb: Climb) -> Climb:
        for limit in (60, 150):
            if not climb.settled:
                climb = self.step(climb, self.diagonal_scaling(climb.vector, 0.1), limit, 1e-4)
        return climb

    def polish(self, climb: Climb) -> tuple[Climb, Information, str | None]:
        """Rescale by the exact Hessian until it confirms a maximum."""
        stalled = False
        for rounds_left in reversed(range(_NEWTON_ROUNDS)):
            model = from_vector(self.template, climb.vector)
            information = to_host(_information(model, self.panel))
            peak = check_peak(information, climb.vector)
            if peak.status == Status.NOT_FINITE:
                blank = jax.tree.map(np.zeros_like, information)
                return climb, blank, "the curvature of the likelihood is not finite there"
            if peak.status == Status.CONVERGED:
                return climb, information, None
            if climb.evaluations >= self.limit or not rounds_left:
                break
            climb = climb._replace(vector=peak.restart)
            slowed = to_vector(eqx.tree_at(lambda each: each.rates, model, model.rates.slowed()))
            # A leap along a flat ridge can end where the gradient is rounding error.
            if stalled and not np.array_equal(slowed, to_vector(model)):
                climb, stalled = climb._replace(vector=slowed, loss=np.inf), False
                continue
            before, climb = climb.loss, self.step(climb, peak.scaling, 200, 1e-7)
            stalled = before - climb.loss < TOLERANCE
        state = f"the log-likelihood could rise by {peak.gain:.2g}"
        state = "it is not at a peak" if peak.status == Status.SADDLE else state
        if climb.evaluations >= self.limit:
            state = f"it reached the cap of {self.limit:,} iterations, and {state}"
        return climb, information, state


def reweighted(
    model: LatentModel, information: Information, panel: AnyPanel, weights: np.ndarray
) -> tuple[LatentModel, bool]:
    """The peak next to a fit, for other weights of the visits or like data, and if it was found."""
    climber, climb = Climber(model, panel, 1000, 0), Climb(to_vector(model))
    climber.weights = weights
    values, directions = information.spectrum
    for _ in range(2):
        climb = climber.step(climb, directions / np.sqrt(np.maximum(values, 0.1)), 500, TOLERANCE)
        if climb.settled:
            break
    return from_vector(model, climb.vector), climb.settled


def steps_needed(restarts: int) -> int:
    return restarts + min(restarts, _FINALISTS) + 1


def maximise(
    starts: Sequence[LatentModel],
    panel: AnyPanel,
    max_iterations: int,
    seed: int,
    advance: Callable[[], None],
    relabel: Callable[[LatentModel], LatentModel],
    pilot: AnyPanel | None = None,
) -> Maximum | None:
    """Try every start briefly and climb the best few. None if no start has a finite likelihood.

    With `pilot`, a sample of the patients, only its best peak is climbed on them all.
    """
    climber = Climber(starts[0], pilot or panel, max_iterations, seed)

    def ranked(climbs: Sequence, action: Callable[..., Climb]) -> list[Climb]:
        done = []
        for climb in climbs:
            done.append(action(climb))
            advance()
        return sorted((climb for climb in done if np.isfinite(climb.loss)), key=lambda c: c.loss)

    later = [(step, starts[0], panel) for step in (run_filter, _information)]
    with meanwhile(*later * (len(starts) > 1)):
        finalists = ranked(ranked(starts, climber.trial)[:_FINALISTS], climber.finish)
    if not finalists:
        return None
    best, reached = finalists[0], [RIDGE * c.vector @ c.vector / 2 - c.loss for c in finalists]
    if pilot is not None:
        climber = Climber(starts[0], panel, max_iterations, seed)
        best = climber.finish(Climb(best.vector))
    best = best._replace(vector=to_vector(relabel(from_vector(starts[0], best.vector))))
    best, information, problem = climber.polish(best)
    advance()
    return Maximum(
        from_vector(starts[0], best.vector), information, problem, tuple(map(float, reached))
    )
