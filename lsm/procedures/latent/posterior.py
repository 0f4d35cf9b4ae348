"""Draws from the latent model's posterior, and whether to trust them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lsm.caching import cached_property
from lsm.core.model.latent import LatentModel
from lsm.core.parameters import from_vector
from lsm.errors import check_whole, listing, require, with_warnings
from lsm.precision import in_float64
from lsm.procedures.latent.estimates import describe, labelled_rows, parameter_draws
from lsm.procedures.latent.structure import Structure
from lsm.schema.variables import Schema

_LARGEST_R_HAT = 1.01
_LEAST_DRAWS_PER_CHAIN = 100


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The `posterior` of a fit from `Fit.sample`. Every draw numbers the states as the fit does."""

    _template: LatentModel
    _structure: Structure
    _schema: Schema
    vectors: np.ndarray  # chains x draws x free parameters, as for `lsm.core.from_vector`.
    _spread: np.ndarray
    _diverging: np.ndarray
    relabelled: int  # The draws whose states had to be renumbered.

    @property
    def divergences(self) -> int:
        return int(self._diverging.sum())

    def __repr__(self) -> str:
        return with_warnings(self._headline(), self.warnings)

    def _headline(self) -> str:
        table, (chains, draws) = self._summary, self._spread.shape
        return (
            f"Posterior from {chains} chains of {draws:,} draws: largest R-hat "
            f"{table.r_hat.max():.3f}, least effective size {table.ess.min():,.0f}, "
            f"{self.divergences} divergences"
        )

    def summary(self) -> pd.DataFrame:
        """Each parameter's mean, sd, median, 95% interval, R-hat and effective sample size.

        `rate_spread` is how far the treatments' log rates lie from their mean.
        """
        return self._summary.copy()

    def draws(self) -> pd.DataFrame:
        """A row for each chain and draw, and a column for each row of `summary`."""
        labels, values = self._natural
        index = pd.MultiIndex.from_product(map(range, values.shape[:2]), names=["chain", "draw"])
        names = list(map(describe, labelled_rows(labels)))
        return pd.DataFrame(values.reshape(len(index), -1), index, names)

    def models(self, count: int) -> list[LatentModel]:
        """Up to this many draws, evenly spaced, for the functions in `lsm.core`."""
        check_whole("draws", count, 2, 10**6)
        flat = self.vectors.reshape(-1, self.vectors.shape[-1])
        picks = np.unique(np.linspace(0, len(flat) - 1, min(count, len(flat))).astype(int))
        return [from_vector(self._template, vector) for vector in flat[picks]]

    def to_arviz(self) -> Any:
        """A variable for each kind of parameter, with the divergences as a sample statistic."""
        arviz = require("arviz", "arviz", "Export to ArviZ")
        labels, values = self._natural
        kinds = labels.groupby("parameter", sort=False).indices
        groups = {
            "posterior": {kind: values[..., rows] for kind, rows in kinds.items()},
            "sample_stats": {"diverging": self._diverging},
        }
        names = np.array(list(map(describe, labelled_rows(labels))))
        axes = {
            "coords": {f"{kind}_of": names[rows] for kind, rows in kinds.items()},
            "dims": {kind: [f"{kind}_of"] for kind in kinds},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **axes)
        return arviz.from_dict(groups, **axes)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        table, found = self._summary, []
        if self.divergences:
            found.append(
                f"The sampler diverged {self.divergences} times, so it may have missed part of "
                "the posterior. Try fewer states."
            )
        scarce = table.ess < _LEAST_DRAWS_PER_CHAIN * len(self.vectors)
        if len(poor := table[(table.r_hat >= _LARGEST_R_HAT) | scarce]):
            found.append(
                f"The chains have not mixed well (R-hat up to {table.r_hat.max():.3f}, effective "
                f"size down to {table.ess.min():.0f}) for "
                f"{listing(map(describe, labelled_rows(poor)), 3)}. Take more draws."
            )
        if self.relabelled > 0.01 * self._spread.size:
            found.append(f"States swapped labels in {self.relabelled:,} draws: some are alike.")
        return tuple(found)

    @cached_property
    @in_float64
    def _natural(self) -> tuple[pd.DataFrame, np.ndarray]:
        flat = self.vectors.reshape(-1, self.vectors.shape[-1])
        labels, values = parameter_draws(self._template, flat, self._structure, self._schema)
        last = pd.DataFrame({"parameter": ["rate_spread"]}).reindex(columns=labels.columns)
        last = last.astype(labels.dtypes.to_dict() | {"state": labels.to.dtype})
        values = values.reshape(*self._spread.shape, -1)
        if not self._schema.treated:
            return labels, values
        return pd.concat([labels, last], ignore_index=True), np.dstack([values, self._spread])

    @cached_property
    def _summary(self) -> pd.DataFrame:
        labels, values = self._natural
        lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975], axis=(0, 1))
        figures = {"mean": values.mean(axis=(0, 1)), "sd": values.std(axis=(0, 1), ddof=1)}
        r_hat, ess = mixing(values)
        return labels.assign(
            **figures, median=median, lower=lower, upper=upper, r_hat=r_hat, ess=ess
        )


def mixing(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split R-hat and the bulk effective size, on ranks (Vehtari and others, 2021)."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin
    from scipy.stats import rankdata

    def normalised(draws: np.ndarray) -> np.ndarray:
        ranks = rankdata(draws.reshape(-1, draws.shape[-1]), axis=0)
        return scipy.special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)

    half = values.shape[1] // 2
    split = np.concatenate([values[:, :half], values[:, -half:]])
    bulk, tails = normalised(split), normalised(np.abs(split - np.median(split, axis=(0, 1))))
    with np.errstate(invalid="ignore", divide="ignore"):  # A constant has neither.
        sizes = np.minimum(effective_sample_size(bulk), half * len(split) * np.log10(2 * half))
        return np.maximum(gelman_rubin(bulk), gelman_rubin(tails)), sizes
