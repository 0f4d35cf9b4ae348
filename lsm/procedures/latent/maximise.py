"""Climb the likelihood from several starts, and say whether the top was reached."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from lsm.compiling import Call, compile_ahead, compiled
from lsm.core.arrays import AnyArray
from lsm.core.chain.filtering import AnyPanel, run_filter
from lsm.core.estimation.convergence import TOLERANCE, Status, check_peak
from lsm.core.estimation.information import RIDGE, Curvature, Information, observed_information
from lsm.core.estimation.maximum import ROUND_EVALUATIONS, ROUND_TOLERANCE, ROUNDS, climb_likelihood
from lsm.core.estimation.shrinkage import Shrinkage
from lsm.core.model.latent import LatentModel
from lsm.core.optimise import Minimum
from lsm.core.parameters import from_vector, to_vector
from lsm.precision import to_host
from lsm.procedures.latent import tuning
from lsm.procedures.pilot import sample_scaling

_NEVER = np.asarray(-np.inf)  # No loss is low enough.


@compiled
def _climb(template: LatentModel, start: AnyArray, *rest: Any) -> Minimum:
    """Building the model in Python would take as long as evaluating a small one."""
    return climb_likelihood(from_vector(template, start), *rest)


class Climb(NamedTuple):
    """One start's progress."""

    vector: AnyArray
    loss: float = np.inf
    evaluations: int = 0
    converged: bool = False  # By the test of L-BFGS, which has no exact Hessian.


class Peak(NamedTuple):
    """A climb's end, as the exact Hessian judges it."""

    climb: Climb
    information: Information
    problem: str | None  # Why it is no maximum.


class Search(NamedTuple):
    """Where the search from several starts ended."""

    model: LatentModel
    information: Curvature
    problem: str | None  # Why the fit has not converged.
    finalists: tuple[float, ...]  # The log-likelihood that each full climb reached, best first.


class Climber:
    """Climbs on one panel, of at most `limit` evaluations each."""

    def __init__(
        self,
        template: LatentModel,
        panel: AnyPanel,
        limit: int,
        seed: int,
        shrinkage: Shrinkage | None = None,
    ) -> None:
        self.template, self.panel, self.limit = template, jax.device_put(panel), limit
        self.weights, self.shrinkage = np.ones(len(panel.present)), shrinkage
        self.rng = np.random.default_rng(seed)
        self.information = compiled(observed_information)

    @property
    def plain(self) -> Any:
        """The scaling that changes nothing."""
        return np.eye(len(to_vector(self.template)))

    def coming_calls(self) -> list[Call]:
        """What a climb will compile, and then its polish."""
        fixed, limits = (self.template, self.panel), (np.asarray(1), np.asarray(0.0))
        start = self.template, np.asarray(to_vector(self.template)), self.panel
        climb = _climb, *start, self.weights, self.plain, *limits, self.shrinkage, _NEVER
        return [climb, (compiled(run_filter), *fixed), (self.information, *fixed)]

    def _run(
        self,
        at: AnyArray,
        weights: Iterable[np.ndarray],
        scaling: Any,
        limit: int,
        tolerance: float,
        enough: Any = _NEVER,
    ) -> list[Minimum]:
        """A climb for each set of weights. None is awaited until all have been sent."""
        start = self.template, np.asarray(at)
        rest = np.asarray(limit), np.asarray(tolerance), self.shrinkage, np.asarray(enough)
        return to_host([_climb(*start, self.panel, each, scaling, *rest) for each in weights])

    def gradients(self, vector: np.ndarray, weights: Any) -> np.ndarray:
        """Of the log-likelihood, for each set of weights."""
        found = np.array([each.gradient for each in self._run(vector, weights, self.plain, 1, 0.0)])
        prior = 0 if self.shrinkage is None else self.shrinkage.slope(vector)
        return RIDGE * vector + prior - found

    def step(
        self, climb: Climb, scaling: Any, limit: int, tolerance: float, enough: Any = _NEVER
    ) -> Climb:
        limit = max(min(limit, self.limit - climb.evaluations), 1)
        (found,) = self._run(climb.vector, [self.weights], scaling, limit, tolerance, enough)
        used = climb.evaluations + int(found.evaluations)
        return Climb(found.point, float(found.value), used, bool(found.converged))

    def _with_probes(
        self, climb: Climb, limit: int, floor: float, tolerance: float = tuning.ROUGH_TOLERANCE
    ) -> Climb:
        """Visits' scores are uncorrelated, so sums with random signs estimate the information."""
        identity = np.eye(len(climb.vector))
        signs = self.rng.choice([-1.0, 1.0], (tuning.PROBES, len(self.weights)))
        probes = [each.gradient for each in self._run(climb.vector, signs, identity, 1, 0.0)]
        scaling = identity / np.sqrt(np.square(probes).mean(axis=0) + floor)
        return self.step(climb, scaling, limit, tolerance)

    def trial(self, start: LatentModel, tolerance: float = tuning.ROUGH_TOLERANCE) -> Climb:
        return self._with_probes(Climb(to_vector(start)), *tuning.TRIAL, tolerance)

    def leads_to(
        self, start: LatentModel, known: Peak, relabel: Callable[[LatentModel], LatentModel]
    ) -> bool:
        """Whether a short climb, scaled by a known peak's curvature, comes close to that peak."""
        (peak, information, problem), (limit, floor) = known, tuning.HOMING
        if problem is not None:
            return False

        def below(vector: AnyArray) -> float:
            """In log-likelihood, if that were quadratic."""
            return float((vector - peak.vector) @ information.observed @ (vector - peak.vector) / 2)

        first, enough = Climb(to_vector(start)), peak.loss + tuning.SAME_PEAK / 2
        # The first step of L-BFGS has unit length, which this makes about half of the way.
        scaling = information.scaling(floor) * max(below(first.vector) / 2, 1) ** 0.5
        end = self.step(first, scaling, limit, tuning.HOMING_TOLERANCE, enough)
        if not -TOLERANCE <= end.loss - peak.loss < tuning.SAME_PEAK:
            return False
        if below(end.vector) < tuning.SAME_PEAK:
            return True
        return below(to_vector(relabel(from_vector(start, end.vector)))) < tuning.SAME_PEAK

    def finish(self, climb: Climb) -> Climb:
        for stage in tuning.FINAL:
            if not climb.converged and climb.evaluations < self.limit:
                climb = self._with_probes(climb, *stage)
        return climb

    def after_pilot(self, climb: Climb, pilot: "Climber") -> Climb:
        """From a sample's peak, whose curvature is this cohort's in proportion."""
        identity, (limit, floor) = np.eye(len(climb.vector)), tuning.FINAL[0]
        times = np.asarray(self.panel.present).sum() / np.asarray(pilot.panel.present).sum()

        def gradient(at: np.ndarray) -> np.ndarray:
            return times * np.asarray(pilot._run(at, [pilot.weights], identity, 1, 0.0)[0].gradient)

        scaling = sample_scaling(gradient, climb.vector, floor)
        return self.finish(self.step(Climb(climb.vector), scaling, limit, tuning.ROUGH_TOLERANCE))

    def polish(self, climb: Climb) -> Peak:
        """Rescale by the exact Hessian until it confirms a maximum."""
        stalled = False
        for rounds_left in reversed(range(ROUNDS)):
            model = from_vector(self.template, climb.vector)
            information = to_host(self.information(model, self.panel))
            information = replace(information, shrinkage=self.shrinkage)
            peak = check_peak(information, climb.vector)
            if peak.status == Status.NOT_FINITE:
                blank = Information(*map(np.zeros_like, (information.scores, information.observed)))
                return Peak(climb, blank, "the curvature of the likelihood is not finite there")
            if peak.status == Status.CONVERGED:
                return Peak(climb, information, None)
            if climb.evaluations >= self.limit or not rounds_left:
                break
            slowed = to_vector(replace(model, rates=model.rates.slowed()))
            # A leap along a flat ridge can end where the gradient is rounding error.
            if stalled and not np.array_equal(slowed, climb.vector):
                climb, stalled = climb._replace(vector=slowed, loss=np.inf), False
                continue
            before = climb._replace(vector=peak.restart)
            climb = self.step(before, peak.scaling, ROUND_EVALUATIONS, ROUND_TOLERANCE)
            stalled = before.loss - climb.loss < TOLERANCE
        state = f"the log-likelihood could rise by {peak.gain:.2g}"
        state = "it is not at a peak" if peak.status == Status.SADDLE else state
        if climb.evaluations >= self.limit:
            state = f"it reached the cap of {self.limit:,} iterations, and {state}"
        return Peak(climb, information, state)


def reweighted(
    model: LatentModel, information: Curvature, panel: AnyPanel, weights: np.ndarray
) -> tuple[LatentModel, bool]:
    """The peak next to a fit, for other weights of the visits or like data, and if it was found."""
    limit, floor = tuning.NEARBY
    climber = Climber(model, panel, 2 * limit, 0, information.shrinkage)
    climb, scaling, climber.weights = Climb(to_vector(model)), information.scaling(floor), weights
    tolerance = tuning.LARGE_TOLERANCE if information.deferred else TOLERANCE
    for _ in range(2):  # A stalled line search often goes on with a fresh memory.
        climb = climb if climb.converged else climber.step(climb, scaling, limit, tolerance)
    return from_vector(model, climb.vector), climb.converged


def steps_needed(restarts: int) -> int:
    return restarts + min(restarts, tuning.FINALISTS) + 1


def maximise(
    starts: Sequence[LatentModel],
    panel: AnyPanel,
    max_iterations: int,
    seed: int,
    advance: Callable[[], None],
    relabel: Callable[[LatentModel], LatentModel],
    pilot: AnyPanel | None = None,
) -> Search | None:
    """Give every start a short trial, and climb the best few. None if no likelihood is finite.

    If the first trial already reaches a peak, starts that head for it end early. With `pilot`, a
    sample of the patients, only its best peak is climbed on them all.
    """
    climber = Climber(starts[0], panel, max_iterations, seed)
    trials = climber if pilot is None else Climber(starts[0], pilot, max_iterations, seed)
    compile_ahead(*trials.coming_calls()[: pilot is not None], *climber.coming_calls())

    def ranked(climbs: Sequence, action: Callable[..., Climb]) -> list[Climb]:
        done = []
        for climb in climbs:
            done.append(action(climb))
            advance()
        return sorted((climb for climb in done if np.isfinite(climb.loss)), key=lambda c: c.loss)

    def polished(climb: Climb) -> Peak:
        model = relabel(from_vector(starts[0], climb.vector))
        return climber.polish(climb._replace(vector=to_vector(model)))

    first = trials.trial(
        starts[0], tuning.FIRST_TOLERANCE if starts[1:] else tuning.ROUGH_TOLERANCE
    )
    known = polished(first) if pilot is None and first.converged else None

    def trial(index: int) -> Climb:
        home = not index or (known is not None and trials.leads_to(starts[index], known, relabel))
        return first if home else trials.trial(starts[index])

    finalists = ranked(ranked(range(len(starts)), trial)[: tuning.FINALISTS], trials.finish)
    if not finalists:
        return None
    best = finalists[0]
    reached = tuple(float(RIDGE * c.vector @ c.vector / 2 - c.loss) for c in finalists)
    if pilot is not None:
        best = climber.after_pilot(best, trials)
    if known is None or known.problem or best.loss < known.climb.loss - TOLERANCE:
        known = polished(best)
    advance()
    return Search(from_vector(starts[0], known.climb.vector), *known[1:], reached)
