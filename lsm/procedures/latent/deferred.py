"""The information of a large model, through Hessian-vector products."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from lsm.compiling import compiled
from lsm.core.estimation.information import RIDGE, WEAK, Curvature, Errors, information_along
from lsm.core.estimation.scaling import BlockScaling
from lsm.core.estimation.shrinkage import Shrinkage
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel
from lsm.core.panel.units import Units
from lsm.data.visits import Visits
from lsm.precision import in_float64, to_host
from lsm.procedures.latent.structure import Structure
from lsm.procedures.pilot import sample_of
from lsm.progress import progress_bar

_PRODUCTS = 400  # The most in one solution.
_PATIENCE, _SMALL = 5, 0.01  # It ends when so many products add this share of the variance.
_LEAST = 0.1  # The curvature that the preconditioner adds.
# Added curvature holds still what the data do not identify. More is tried if some is not a peak's.
_DAMPINGS = WEAK / 4, 0.1, 1.0, 10.0, 100.0, 1000.0
_GROUPS = 10_000  # More patients' scores are summed in this many groups, which saves memory.


@dataclass(frozen=True, eq=False, repr=False)
class DeferredInformation(Curvature):
    """One quantity's error takes some dozens of products. The arrays take one for each parameter.

    They are computed when they are first read, and are never saved.
    """

    model: LatentModel
    visits: Visits
    structure: Structure
    shrinkage: Shrinkage = field()
    diagonal: np.ndarray = field()  # Roughly that of `observed`.

    @property
    def deferred(self) -> bool:
        return True

    @cached_property
    def units(self) -> Units | None:
        """For the rows of `scores`, which are already the sites' totals."""
        if (units := self.visits.units()) is None:
            return None
        totals = np.bincount(self._groups, units.weight)
        return Units(np.arange(len(totals)), totals / totals.mean())

    @cached_property
    def _groups(self) -> np.ndarray:
        units = self.visits.units()
        return np.asarray(units.site if units else np.arange(self._panel.patients)) % _GROUPS

    def scaling(self, least: float) -> BlockScaling:
        return self.shrinkage.scaling(self.diagonal + least)

    @cached_property
    @in_float64
    def _panel(self) -> Panel:
        return jax.device_put(self.structure.panel(self.visits))

    @cached_property
    def _sample(self) -> "DeferredInformation":
        """Of a large cohort. Its curvature is the cohort's in proportion, and costs far less."""
        sample = sample_of(self.visits)[0]
        return self if sample is self.visits else replace(self, visits=sample)

    def _along(self, direction: np.ndarray) -> tuple[Any, Any]:
        return to_host(compiled(information_along)(self.model, self._panel, direction))

    def solve(
        self, gradient: np.ndarray, damping: float = _DAMPINGS[0], sampled: bool = False
    ) -> tuple[np.ndarray, bool]:
        """The Newton step, by conjugate gradients, and whether it met only a peak's curvature.

        Each iteration adds to `gradient @ step`, so it ends when several have added next to none.
        If it meets upward curvature, it gives that direction, about a standard error long.
        """
        scaling, own = self.scaling(_LEAST), self._sample if sampled else self
        times = len(self.visits) / len(own.visits)
        step, residual = np.zeros(len(gradient)), gradient
        direction, size, parts = step, np.inf, [0.0]
        for _ in range(_PRODUCTS):
            scaled = scaling.T @ residual
            size, before = scaled @ scaled, size
            if not size or (
                len(parts) > _PATIENCE and sum(parts[-_PATIENCE:]) < _SMALL * sum(parts)
            ):
                return step, True
            direction = scaling @ scaled + size / before * direction
            product = times * (own._along(direction)[0] + damping * direction)
            product += self.shrinkage.times(direction) + RIDGE * direction
            if not (curvature := direction @ product) > 0:
                return direction / np.sqrt(size), False
            step, residual = (
                step + size / curvature * direction,
                residual - size / curvature * product,
            )
            parts.append(size**2 / curvature)
        return step, False

    def _step(self, gradient: np.ndarray) -> np.ndarray:
        solutions = (self.solve(gradient, damping, True) for damping in _DAMPINGS)
        return next((step for step, peaked in solutions if peaked), np.nan * gradient)

    def propagator(self) -> Callable[[np.ndarray], Errors]:
        known: dict[bytes, Errors] = {}

        def errors(gradient: np.ndarray) -> Errors:
            if (key := gradient.tobytes()) not in known:
                step = self._step(gradient)
                known[key] = Errors(self._along(step)[1], self.shrinkage.along(step))
            return known[key]

        return errors

    def variance(self, gradient: np.ndarray) -> Any:
        if (units := self.visits.units()) is None:
            return gradient @ self._step(gradient)
        by_patient, by_prior = self.propagator()(gradient)
        return np.square(units.errors(by_patient)).sum() + by_prior @ by_prior

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        size, group = len(self.diagonal), self._groups
        observed, scores = np.empty((size, size)), np.empty((group.max() + 1, size))
        with progress_bar("Computing the information matrix", size, None) as advance:
            for place in range(size):
                observed[place], by_patient = self._along(np.eye(1, size, place)[0])
                scores[:, place] = np.bincount(group, by_patient)
                advance()
        return scores, (observed + observed.T) / 2

    @property
    def scores(self) -> np.ndarray:
        return self._arrays[0]

    @property
    def observed(self) -> np.ndarray:
        return self._arrays[1]

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        return super().spectrum
