"""Scores with a floor and a ceiling, which are jointly normal on the logit scale."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lsm.core.arrays import namespace
from lsm.core.model.emissions import Parameters, Position
from lsm.core.model.family import Support
from lsm.core.model.gaussian import Extras, Gaussian, Marks, Measures, NormalCells, Table
from lsm.core.model.intervals import FAR, LOG_ROOT_2PI, truncated
from lsm.core.model.recording import Recording
from lsm.core.panel.records import Observations
from lsm.core.parameters import Fixed
from lsm.schema.variables import Variable

MOST_CORRELATED = 4  # With more scores, conditioning on each in turn is too slow.
_EM_STEPS = 100
_NODES = np.linspace(-7, 7, 141)  # For a mean over a standard normal variable.


class Cell(NamedTuple):
    """What a recorded value says of its logit. The moments are under the score's own normal."""

    point: Any  # The value as it is recorded.
    lower: Any
    upper: Any
    mean: Any
    variance: Any
    entropy: Any


class Bounded(Gaussian):
    """The logit of each score's share of its range follows the Gaussian autoregression.

    A rounded value, or one at a bound, is an interval of logits. With more than four correlated
    scores, the likelihood is a lower bound on the intervals' chance that costs as little as a
    density: the mean log density over the intervals, plus their entropy. That mean is under one
    normal law for each score, whatever the state, so the data alone fix each cell's moments.
    """

    bounds: Fixed = eqx.field(kw_only=True)  # 2 x measures
    grid: Fixed = eqx.field(kw_only=True)  # 3 x measures: the first cut, the step, the last cell.
    law: Fixed = eqx.field(kw_only=True)  # 2 x measures: that normal law's mean and sd.
    cells: Fixed = eqx.field(kw_only=True)  # The fields of `Cell` x measures x cells.
    rounded: tuple[bool, ...] = eqx.field(static=True, kw_only=True)

    names, saved_as = ("bounded",), "Bounded"
    links: ClassVar[dict[str, str]] = {"logit_sd": "log", "correlation": "atanh"}

    @classmethod
    def support(cls, measure: Variable) -> Support:
        return Support(measure.arguments[0], measure.arguments[1])

    @classmethod
    def from_parameters(
        cls,
        intercept: Any,
        covariance: Any,
        *,
        lag: Any = None,
        low: Any = 0.0,
        high: Any = 1.0,
        step: Any = 0.0,
    ) -> Self:
        """From the logits' parameters. A score is rounded to any `step`, counted from `low`."""
        normal = Gaussian.from_parameters(intercept, covariance, lag=lag)
        *bounds, steps, _ = np.array(np.broadcast_arrays(low, high, step, normal.level[0]), float)
        recordings = [
            Recording.stepped(a, b, size, a) if size else Recording.unrounded(a, b)
            for a, b, size in zip(*bounds, steps, strict=True)
        ]
        variances = np.diagonal(covariance, axis1=1, axis2=2).mean(axis=0)
        law = normal.level.mean(axis=0), np.sqrt(variances + normal.level.var(axis=0))
        return cls(**vars(normal), **_fields(recordings, np.array(bounds), *law))

    @classmethod
    def _units(cls, data: Observations, block: Sequence[Variable]) -> tuple[Any, Any, Extras]:
        """Those of the normal law that suits each score's logits best."""
        data = jax.tree.map(np.asarray, data)
        bounds = np.array([measure.arguments for measure in block], float).T
        plain = (data.observed & (data.sides == 0)).T
        recordings = [
            Recording.of(values[kept], *ends)
            for values, kept, ends in zip(data.values.T, plain, bounds.T, strict=True)
        ]
        zeros = np.zeros((1, len(block)))
        fields = _fields(recordings, bounds, zeros[0], zeros[0] + 1)
        units = Fixed(zeros[0]), Fixed(zeros[0] + 1), Fixed(zeros[0])
        cell = cls(zeros, None, zeros, None, *units, 0.0, **fields).read(data)
        each = zip(cell.lower.T, cell.upper.T, data.observed.T, strict=True)
        location, scale = np.transpose([_normal_fit(a[seen], b[seen]) for a, b, seen in each])
        return location, scale, _fields(recordings, bounds, location, scale)

    @property
    def approximate(self) -> bool:
        """Whether the likelihood is the lower bound."""
        return self.off_diagonal is not None and len(self.rounded) > MOST_CORRELATED

    def linked(self, values: Table) -> Table:
        return self._cell(values).mean

    def read(self, data: Observations) -> Cell:
        """Each field is visits x measures."""
        cell = self._cell(data.values)
        if data.censored is None:
            return cell
        xp, sides = namespace(data, self.cells), data.sides
        # Of a score in whole numbers, <10 says at most 9, and <=10 at most 10.
        slack = xp.sign(sides) * xp.where(abs(sides) > 1, 0.501, 0.499) * np.array([self.rounded])
        nearest = self._cell(data.values, slack)
        lower = xp.where(sides < 0, -FAR, nearest.lower)
        upper = xp.where(sides > 0, FAR, nearest.upper)
        tails = Cell(cell.point, lower, upper, *_moments(lower, upper, *self.law.value[:, None]))
        return Cell(*(xp.where(sides == 0, *pair) for pair in zip(cell, tails, strict=True)))

    def _cell(self, values: Table, slack: Any = 0.0) -> Cell:
        """Of the nearest point, once the values have moved by `slack` steps."""
        xp, (first, step, last) = namespace(values, self.cells), self.grid.value[:, None]
        places = xp.clip(xp.floor((values - first) / step + slack) + 1, 0, last).astype(int)
        flat = places + self.cells.value.shape[2] * np.arange(len(self.rounded))[None]
        cell = Cell(*(xp.asarray(field).ravel()[flat] for field in self.cells.value))
        if all(self.rounded):
            return cell
        exact = (places == 1) & ~np.array([self.rounded])
        low, high = self.bounds.value[:, None]
        over, under = (xp.log(xp.where(exact, each, 1)) for each in (values - low, high - values))
        logit = over - under
        # The Jacobian takes the entropy's place.
        own = values, logit, logit, logit, 0, xp.log(high - low) - over - under
        return Cell(*(xp.where(exact, *pair) for pair in zip(own, cell, strict=True)))

    def intervals(self, data: Observations) -> NormalCells:
        cell = self.read(data)
        return NormalCells(cell.mean, cell.mean - cell.lower, cell.upper - cell.mean)

    def log_densities(self, data: Observations) -> Float[Array, "visits states"]:
        """The log chance of the cells that are intervals, and the log density of the others."""
        cell, counted = self.read(data), data.observed
        if self.approximate:
            logs = self._log_normal(data, cell.mean, cell.variance)
        else:
            places, counted = np.arange(len(self.rounded)), counted & (cell.lower == cell.upper)
            logs = self._log_intervals(data, self.intervals(data), places, not all(self.rounded))
        return logs + jnp.where(counted, cell.entropy, 0).sum(axis=1, keepdims=True)

    def parameters(self) -> Parameters:
        found = super().parameters()
        centre, sd = found.pop("intercept"), found.pop("sd")
        weights = np.exp(-(_NODES**2) / 2)
        shares = jax.nn.sigmoid(centre[..., None] + sd[..., None] * _NODES[None, None])
        low, high = self.bounds.value[:, None]
        mean = low + (high - low) * (shares * weights[None, None]).sum(axis=2) / weights.sum()
        return {"mean": mean, "logit_intercept": centre, "logit_sd": sd} | found

    def expectation(self) -> Float[Array, "states measures"]:
        """At a first visit, before rounding."""
        return self.parameters()["mean"]

    def draw(
        self, key: PRNGKeyArray, state: Position, previous: Measures, has_previous: Marks
    ) -> Float[Array, " measures"]:
        low, high = self.bounds.value
        share = jax.nn.sigmoid(super().draw(key, state, previous, has_previous))
        return self._cell((low + (high - low) * share)[None]).point[0]


def _fields(
    recordings: Sequence[Recording],
    bounds: Float[np.ndarray, "2 measures"],
    location: Any,
    scale: Any,
) -> Extras:
    most = max(len(each.points) for each in recordings)
    cells, grid = [], []
    for (points, cuts, _), (low, high), *law in zip(
        recordings, bounds.T, location, scale, strict=True
    ):
        ends = np.concatenate([[-FAR], np.log((cuts - low) / (high - cuts)), [FAR]])
        found = np.array([points, ends[:-1], ends[1:], *_moments(ends[:-1], ends[1:], *law)])
        cells.append(np.pad(found, ((0, 0), (0, most - len(points))), "edge"))
        step = np.ptp(cuts) / (len(cuts) - 1) if len(cuts) > 1 else np.ptp(points)
        grid.append([cuts[0], step, len(cuts)])
    arrays = {"bounds": bounds, "grid": np.transpose(grid), "cells": np.stack(cells, axis=1)}
    arrays["law"] = np.array([location, scale])
    rounded = tuple(each.rounded for each in recordings)
    return {name: Fixed(each) for name, each in arrays.items()} | {"rounded": rounded}


def _moments(lower: Any, upper: Any, location: Any, scale: Any) -> tuple[Any, Any, Any]:
    """The mean, the variance and the entropy of a normal variable between these ends."""
    xp = namespace(lower, upper, location)
    inside = xp.clip(location, lower, upper)
    found = truncated(
        *(each / scale for each in (inside - location, inside - lower, upper - inside))
    )
    entropy = found.log_chance + LOG_ROOT_2PI + (found.variance + found.mean**2) / 2
    mean = xp.clip(location + scale * found.mean, lower, upper)
    return mean, scale**2 * found.variance, entropy + xp.log(scale)


def _normal_fit(lower: Any, upper: Any) -> tuple[float, float]:
    """The mean and the standard deviation of normal values that lie between these ends, by EM."""
    exact = lower[lower == upper]
    ends, counts = np.unique((lower + 1j * upper)[lower < upper], return_counts=True)
    sums, location, scale = np.array([exact.sum(), exact @ exact]), 0.0, 1.0
    for _ in range(_EM_STEPS):
        mean, variance, _ = _moments(ends.real, ends.imag, location, scale)
        location, square = (sums + np.array([mean, variance + mean**2]) @ counts) / len(lower)
        scale = np.sqrt(max(square - location**2, 1e-12))
    return location, scale
