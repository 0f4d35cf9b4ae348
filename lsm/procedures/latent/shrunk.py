"""Climb the likelihood with shrinkage, and let the data choose its amounts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lsm.compiling import compile_ahead, compiled
from lsm.core.chain.filtering import AnyPanel, run_filter
from lsm.core.chain.smoothing import smooth
from lsm.core.estimation.information import RIDGE, Curvature, information_along
from lsm.core.estimation.shrinkage import Shrinkage
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel
from lsm.core.parameters import from_vector, to_vector
from lsm.data.visits import Visits
from lsm.procedures.latent import tuning
from lsm.procedures.latent.deferred import DeferredInformation
from lsm.procedures.latent.exchanges import can_exchange, exchanges
from lsm.procedures.latent.maximise import Climb, Climber, Search
from lsm.procedures.latent.structure import Structure
from lsm.schema.variables import Schema


class ShrunkClimber(Climber):
    """Its climbs are scaled by the priors, and by an estimate of the information's diagonal."""

    shrinkage: Shrinkage

    @property
    def large(self) -> bool:
        return len(to_vector(self.template)) > tuning.DENSE_PARAMETERS

    @property
    def plain(self) -> Any:
        return self._scaling(self.shrinkage.only([False]), np.ones(len(to_vector(self.template))))

    def _scaling(self, shrinkage: Shrinkage, diagonal: np.ndarray) -> Any:
        """A small model's is dense, so that it shares the compiled climb with `polish`."""
        found = shrinkage.scaling(diagonal)
        return found if self.large else np.transpose([found @ e for e in np.eye(len(diagonal))])

    def diagonal(self, vector: np.ndarray) -> np.ndarray:
        """From scores with random signs. They miss a rate never seen, which has its slope."""
        signs = self.rng.choice([-1.0, 1.0], (tuning.PROBES, len(self.weights)))
        seen = np.square(self.gradients(vector, signs)).mean(axis=0)
        return np.nan_to_num(seen) + np.maximum(-self.shrinkage.slope(vector), 0)

    def onward(self, climb: Climb, limit: int, floor: float, diagonal: Any = None) -> Climb:
        diagonal = self.diagonal(climb.vector) if diagonal is None else diagonal
        tolerance = tuning.LARGE_TOLERANCE if self.large else tuning.ROUGH_TOLERANCE
        return self.step(climb, self._scaling(self.shrinkage, diagonal + floor), limit, tolerance)

    def pooled(self, start: LatentModel) -> Climb:
        """A start's own deviations are mostly noise."""
        vector = np.array(to_vector(start))
        for pool, each in zip(
            self.shrinkage.pools, self.shrinkage.covariances(np.ones(len(vector))), strict=True
        ):
            vector[pool.places] = np.einsum("cij,cj->ci", each, vector[pool.places])
        return Climb(vector)

    def race(self, starts: Sequence[LatentModel], advance: Callable[[], None]) -> list[Climb]:
        """The last heat's climbs, best first."""
        climbs, kept = [self.pooled(start) for start in starts], 2 * len(starts)
        for heat, stage in enumerate(tuning.HEATS + tuning.FINAL[1:] * (not self.large)):
            kept, done = max(kept // 2, 2), []
            for climb in climbs[:kept]:
                done.append(climb if climb.converged else self.onward(climb, *stage))
                if not heat:
                    advance()
            climbs = sorted((e for e in done if np.isfinite(e.loss)), key=lambda e: e.loss)
        return climbs

    def exchange(self, best: Climb) -> Climb:
        """Split and merge states, for as long as that finds a higher peak."""
        assert isinstance(self.panel, Panel)
        failures, supply = 0, None
        while failures < tuning.EXCHANGES:
            if supply is None:
                model = from_vector(self.template, best.vector)
                supply = exchanges(
                    model, self.panel, np.asarray(compiled(smooth)(model, self.panel))
                )
            tried = self.onward(Climb(to_vector(next(supply))), *tuning.EXCHANGE_CLIMB)
            if tried.loss < best.loss + tuning.IN_REACH:
                tried = self.onward(tried, *tuning.HEATS[1])
            if tried.loss < best.loss - tuning.SAME_PEAK:
                best, supply = tried, None
            else:
                failures += 1
        return best

    def _learn(self, vector: np.ndarray, covariances: Any) -> bool:
        """Move the amounts, and say whether they had settled."""
        before, learned = self.shrinkage, self.shrinkage.learned(vector, covariances)
        moved = np.abs(np.log(learned.precision / before.precision)) / 2
        settled = bool((moved < tuning.SETTLED).all())
        self.shrinkage = before.learned(vector, covariances, False) if settled else learned
        return settled

    def with_amounts(self, climb: Climb) -> tuple[Climb, np.ndarray]:
        """The peak and the amounts in turn. The diagonal is the mean of all that were estimated."""
        seen = []
        for _ in range(tuning.AMOUNT_ROUNDS):
            seen.append(self.diagonal(climb.vector))
            diagonal = np.mean(seen[-2:], axis=0)
            if self._learn(climb.vector, self.shrinkage.covariances(diagonal + 1e-6)):
                break
            climb = self.onward(climb, *tuning.AMOUNT_CLIMB, diagonal)
        return climb, diagonal

    def after_sample(self, climb: Climb) -> tuple[Climb, np.ndarray]:
        """From a sample's peak and amounts. In so large a cohort, the amounts matter little."""
        climb = self.onward(climb, *tuning.AMOUNT_CLIMB)
        diagonal = self.diagonal(climb.vector)
        self._learn(climb.vector, self.shrinkage.covariances(diagonal + 1e-6))
        return climb, diagonal

    def confirm_dense(self, climb: Climb) -> tuple[Climb, Curvature, str | None]:
        """With the amounts that the exact Hessian gives."""
        for rounds_left in reversed(range(tuning.AMOUNT_ROUNDS)):
            climb, information, problem = self.polish(climb._replace(loss=np.inf))
            values, directions = information.spectrum
            whole = directions / values.clip(1e-6) @ directions.T
            blocks = [whole[p.places[..., None], p.places[:, None]] for p in self.shrinkage.pools]
            if problem or not rounds_left or self._learn(climb.vector, blocks):
                break
        final = self.shrinkage.learned(climb.vector, blocks, False)
        return climb, replace(information, shrinkage=final), problem

    def confirm_large(
        self, climb: Climb, diagonal: np.ndarray, about: tuple[Visits, Structure]
    ) -> tuple[Climb, Curvature, str | None]:
        """Climb until a Newton step, from Hessian-vector products, would gain next to nothing."""
        for _ in range(tuning.LARGE_ROUNDS):
            climb = self.onward(climb, *tuning.FINAL[1], diagonal)
            diagonal = (diagonal + self.diagonal(climb.vector)) / 2
            model = from_vector(self.template, climb.vector)
            information = DeferredInformation(model, *about, self.shrinkage, diagonal)
            gradient = self.gradients(climb.vector, [self.weights])[0]
            gradient -= self.shrinkage.slope(climb.vector) + RIDGE * climb.vector
            step, peaked = information.solve(gradient)
            if peaked and (gain := gradient @ step / 2) < tuning.LARGE_GAIN:
                return climb, information, None
            if peaked and gain < tuning.NEWTON_GAIN:
                after = self.step(climb._replace(vector=climb.vector + step), self.plain, 1, 0.0)
                if abs(climb.loss - after.loss - gain) < tuning.LARGE_GAIN:
                    return after, replace(information, model=from_vector(model, after.vector)), None
            if climb.evaluations >= self.limit:
                break
            climb = climb if peaked else self._off_saddle(climb, step, diagonal)
        state = f"the log-likelihood could rise by {gain:.2g}" if peaked else "it is not at a peak"
        return climb, information, state

    def _off_saddle(self, climb: Climb, along: np.ndarray, diagonal: np.ndarray) -> Climb:
        """The slope is so slight there that an ordinary climb ends at once."""
        starts = (climb._replace(vector=climb.vector + size * along) for size in (-1, -0.3, 0.3, 1))
        tried = [climb, *(self.step(each, self.plain, 1, 0.0) for each in starts)]
        best, (limit, floor) = min(tried, key=lambda each: each.loss), tuning.FINAL[1]
        scaling = self._scaling(self.shrinkage, diagonal + floor)
        return self.step(best, scaling, limit, tuning.ROUGH_TOLERANCE)


def maximise_shrunk(
    starts: Sequence[LatentModel],
    panel: AnyPanel,
    max_iterations: int,
    seed: int,
    advance: Callable[[], None],
    relabel: Callable[[LatentModel], LatentModel],
    pilot: AnyPanel | None,
    visits: Visits,
    structure: Structure,
    whole: Panel,
) -> Search | None:
    """As `maximise`. The starts race under the same amounts, which the winner then learns."""
    shrinkage = Shrinkage.of(starts[0], len(visits) - len(visits.patients))
    climber = ShrunkClimber(starts[0], panel, max_iterations, seed, shrinkage)
    trials = ShrunkClimber(starts[0], pilot or whole, max_iterations, seed, shrinkage)
    if climber.large:
        compile_ahead(
            *trials.coming_calls()[:1],
            (compiled(smooth), starts[0], trials.panel),
            (compiled(run_filter), starts[0], climber.panel),
            (compiled(information_along), starts[0], whole, to_vector(starts[0])),
        )
    if not (finalists := trials.race(starts, advance)):
        return None
    best, reached = finalists[0], tuple(-each.loss for each in finalists)
    if len(starts) > 1 and can_exchange(starts[0]):
        # Starts seldom agree here. That no exchange helps is the evidence for the peak.
        best, reached = trials.exchange(best), reached[:1]
    best = Climb(to_vector(relabel(from_vector(starts[0], best.vector))))
    best, diagonal = trials.with_amounts(best)
    climber.shrinkage = trials.shrinkage
    if pilot is not None:
        best, diagonal = climber.after_sample(Climb(best.vector))
    if climber.large:
        best, information, problem = climber.confirm_large(best, diagonal, (visits, structure))
    else:
        best, information, problem = climber.confirm_dense(best)
    advance()
    return Search(from_vector(starts[0], best.vector), information, problem, reached)


def shrinkage_notes(shrinkage: Shrinkage | None, schema: Schema) -> list[str]:
    if shrinkage is None or not shrinkage.kinds:
        return []
    spreads = []
    for (kind, place), precision in zip(shrinkage.kinds, shrinkage.precision, strict=True):
        name = kind.replace("events", repr(schema.events[place]), 1) if "events" in kind else kind
        spreads.append(f"{name} {precision**-0.5:.2g}")
    return [
        f"Shrinkage leaves {shrinkage.counts.sum():,.0f} deviations worth "
        f"{shrinkage.freedom.sum():,.0f} free parameters. The data chose these standard "
        f"deviations, of log rates and standardised measures: {', '.join(spreads)}."
    ]
