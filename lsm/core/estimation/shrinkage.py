"""Partial pooling: normal priors on a model's deviations, with spreads that the data choose."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from lsm.core.arrays import AnyArray, full_precision, namespace
from lsm.core.estimation.scaling import BlockScaling
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import LatentModel
from lsm.core.parameters import Vector, contrasts, from_vector, to_vector

# Each kind of deviation, with the standard deviation that a search starts from.
SPREADS = {
    "moves between treatments": 0.3,
    "events between treatments": 2.0,
    "moves from zero": 3.0,
    "events from zero": 3.0,
    "rate covariates from zero": 0.3,
    "variances between states": 0.2,
    "correlations between states": 0.2,
    "lags between states": 0.1,
}
_NARROWEST, _WIDEST = 0.01, 10.0
# As in James and Stein's rule. Without it a few deviations often get a spread of exactly zero,
# and their intervals no width.
_SPARED = 2
_LARGEST_CHANGE = 9.0  # Of a precision at once: the likelihood is quadratic only nearby.

Blocks = Sequence[Float[np.ndarray, "_columns _rows _rows"]]  # For each pool.


class Pool(eqx.Module):
    """Columns of free parameters, such as a move's effects, that each have the same deviations."""

    places: Int[AnyArray, "columns rows"]  # In the vector of free parameters.
    contrasts: Float[AnyArray, "deviations rows"]
    centre: Float[AnyArray, " deviations"]
    amount: Int[AnyArray, " deviations"]  # Which precision each has.

    def precision(self, each: Float[np.ndarray, " amounts"]) -> Float[np.ndarray, "rows rows"]:
        return (self.contrasts.T * each[self.amount]) @ self.contrasts


class Shrinkage(eqx.Module):
    """Deviation j has a normal prior with mean zero, and the precision (lambda) of its amount."""

    pools: tuple[Pool, ...]
    precision: Float[AnyArray, " amounts"]
    freedom: Float[
        AnyArray, " amounts"
    ]  # How many of an amount's deviations the data in effect fix.
    kinds: tuple[tuple[str, int], ...] = eqx.field(
        static=True
    )  # With the event's or block's place.

    @classmethod
    def of(cls, model: LatentModel, gaps: int) -> Self:
        """At the starting spreads. A rate counts as zero if `gaps` would show half a move."""
        places = from_vector(model, np.arange(len(to_vector(model)), dtype=float))
        kinds: dict[tuple[str, int], int] = {}
        pools = []
        for columns, *parts in _deviations(places, np.log(0.5 * model.hidden_size / gaps)):
            rows = [(row, centre, kind) for kind, matrix, centre in parts for row in matrix]
            if columns.size and rows:
                matrix, centres, own = zip(*rows, strict=True)
                amount = np.array([kinds.setdefault(kind, len(kinds)) for kind in own])
                pools.append(Pool(columns.astype(int), np.array(matrix), np.array(centres), amount))
        precision = np.array([SPREADS[name] ** -2 for name, _ in kinds])
        return cls(tuple(pools), precision, 0 * precision, tuple(kinds))

    @full_precision
    def along(
        self, directions: Float[AnyArray, "*directions parameters"]
    ) -> Float[AnyArray, "*directions deviations"]:
        """How far each direction moves each deviation, in its prior's standard deviations."""
        xp, lead = namespace(self, directions), directions.shape[:-1]
        parts = [xp.zeros((*lead, 0))]
        for pool in self.pools:
            scaled = pool.contrasts.T * xp.sqrt(self.precision[pool.amount])[None]
            parts.append((xp.asarray(directions)[..., pool.places] @ scaled).reshape(*lead, -1))
        return xp.concatenate(parts, axis=-1)

    def deviations(self, vector: Vector) -> Float[AnyArray, " deviations"]:
        """In their priors' standard deviations."""
        xp = namespace(self, vector)
        centres = [
            xp.tile(pool.centre * xp.sqrt(self.precision[pool.amount]), len(pool.places))
            for pool in self.pools
        ]
        return self.along(vector) - xp.concatenate([xp.zeros(0), *centres])

    def penalty(self, vector: Vector) -> Float[AnyArray, ""]:
        """Minus the log prior, up to a constant."""
        return (self.deviations(vector) ** 2).sum() / 2

    def times(
        self, direction: Float[np.ndarray, " parameters"]
    ) -> Float[np.ndarray, " parameters"]:
        """The priors' precision matrix, times a direction."""
        found = np.zeros(len(direction))
        for pool in self.pools:
            found[pool.places] = direction[pool.places] @ pool.precision(self.precision)
        return found

    def slope(self, vector: Float[np.ndarray, " parameters"]) -> Float[np.ndarray, " parameters"]:
        """The gradient of `penalty`."""
        found = self.times(vector)
        for pool in self.pools:
            found[pool.places] -= pool.centre * self.precision[pool.amount] @ pool.contrasts
        return found

    def only(self, kept: Sequence[bool]) -> Self:
        """With no prior on the other amounts' deviations."""
        return replace(self, precision=self.precision * np.array(kept))

    @property
    def counts(self) -> Float[np.ndarray, " amounts"]:
        """The number of deviations that share each amount."""
        found = np.zeros(len(self.kinds))
        for pool in self.pools:
            np.add.at(found, pool.amount, len(pool.places))
        return found

    def covariances(self, curvature: Float[np.ndarray, " parameters"]) -> Blocks:
        """Of each column, if the likelihood's information were this diagonal."""
        return [
            np.linalg.inv(
                curvature[pool.places][..., None] * np.eye(pool.places.shape[1])
                + pool.precision(self.precision)
            )
            for pool in self.pools
        ]

    def scaling(self, curvature: Float[np.ndarray, " parameters"]) -> BlockScaling:
        """To coordinates in which the penalised likelihood is then round."""
        roots = tuple(map(np.linalg.cholesky, self.covariances(curvature)))
        return BlockScaling(curvature**-0.5, tuple(pool.places for pool in self.pools), roots)

    def learned(self, vector: Vector, covariances: Blocks, again: bool = True) -> Self:
        """With the spreads that make the data likeliest, by MacKay's fixed point.

        `vector` is the peak under these priors, and `covariances` are its columns' there. Without
        `again` the spreads stay, and only `freedom` is worked out.
        """
        # What the data alone say of each column, as a normal likelihood's natural parameters.
        seen, slope = [], self.slope(vector)
        for pool, covariance in zip(self.pools, covariances, strict=True):
            total = np.linalg.inv(covariance)
            values, axes = np.linalg.eigh(total - pool.precision(self.precision))
            information, at = axes * values.clip(1e-9)[:, None] @ axes.mT, vector[pool.places]
            seen.append(
                (information, np.einsum("cij,cj->ci", information, at) + slope[pool.places])
            )

        def sums(precision: Any) -> Float[np.ndarray, "2 amounts"]:
            found = np.zeros((2, len(precision)))
            for pool, (information, pull) in zip(self.pools, seen, strict=True):
                own = precision[pool.amount]
                covariance = np.linalg.inv(information + pool.precision(precision))
                at = np.einsum("cij,cj->ci", covariance, pull + pool.centre * own @ pool.contrasts)
                variance = np.einsum("di,cij,dj->d", pool.contrasts, covariance, pool.contrasts)
                np.add.at(found[0], pool.amount, len(at) - own * variance)
                np.add.at(
                    found[1], pool.amount, ((at @ pool.contrasts.T - pool.centre) ** 2).sum(0)
                )
            return found

        precision = self.precision
        least = np.maximum(precision / _LARGEST_CHANGE, _WIDEST**-2)
        most = np.minimum(precision * _LARGEST_CHANGE, _NARROWEST**-2)
        for _ in range(30 * again):
            freedom, squares = sums(precision)
            wanted = np.maximum((freedom - _SPARED) / (squares + 1e-300), precision / 2)
            precision = np.clip(precision**0.3 * wanted**0.7, least, most)
        return replace(self, precision=precision, freedom=sums(precision)[0])


def _deviations(places: LatentModel, zero: float) -> Iterator[tuple[Any, ...]]:
    """Each pool's columns, and then each kind of deviation with its contrasts and its centre."""
    rates, design = places.rates, np.asarray(places.rates.design.value)
    left = np.linalg.svd(design - design.mean(axis=0), full_matrices=False)[0]
    between, mean = left[:, : design.shape[1] - 1].T @ design, design.mean(axis=0)[None]
    event = np.tile(rates.moves[1], rates.classes) - places.states
    for place in range(-1, rates.events):
        name, columns = "moves" if place < 0 else "events", rates.effects.T[event.clip(-1) == place]
        pooled = (f"{name} between treatments", place), between, 0.0
        yield columns, pooled, ((f"{name} from zero", place), mean, zero)
    yield rates.slopes.reshape(-1, 1), (("rate covariates from zero", -1), np.ones((1, 1)), 0.0)
    for place, emission in enumerate(places.emissions):
        if isinstance(emission, Gaussian):
            fields = emission.log_diagonal, emission.off_diagonal, emission.lag
            for name, own in zip(("variances", "correlations", "lags"), fields, strict=True):
                if own is not None:
                    kind = f"{name} between states", place
                    yield (
                        own.reshape(len(own), own.size // len(own)).T,
                        (kind, contrasts(len(own)), 0.0),
                    )
