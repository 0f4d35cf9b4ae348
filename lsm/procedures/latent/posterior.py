"""Draws from the latent model's posterior, and whether to trust them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy

from lsm import limits
from lsm.compiling import compiled
from lsm.core.chain.filtering import patient_totals, visit_log_likelihoods
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel
from lsm.core.parameters import from_vector
from lsm.data.visits import Visits
from lsm.errors import check_whole, emit, listing, require, with_warnings
from lsm.findings import Finding
from lsm.precision import in_float64
from lsm.procedures.latent.estimates import describe, labelled_rows, parameter_draws
from lsm.procedures.latent.structure import Structure
from lsm.schema.variables import Schema

TREE_DEPTH = 8  # The most doublings of a trajectory.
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
    # An older saved posterior has none of these.
    _energy: np.ndarray | None = None
    _steps: np.ndarray | None = None
    _visits: Visits | None = None

    @property
    def divergences(self) -> int:
        return int(self._diverging.sum())

    @property
    def _saturated(self) -> np.ndarray:
        """The draws whose trajectory took every step that the tree's depth allows."""
        return np.zeros(0, bool) if self._steps is None else self._steps >= 2**TREE_DEPTH - 1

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

    @in_float64
    def to_arviz(self) -> Any:
        """A variable for each kind of parameter, the sampler's statistics and the log-likelihood.

        That is by patient, so `arviz.loo` leaves out whole patients.
        """
        arviz = require("arviz", "arviz", "Export to ArviZ")
        labels, values = self._natural
        kinds = labels.groupby("parameter", sort=False).indices
        groups = {
            "posterior": {kind: values[..., rows] for kind, rows in kinds.items()},
            "sample_stats": self._statistics(),
        }
        names = np.array(list(map(describe, labelled_rows(labels))))
        axes: dict[str, Any] = {
            "coords": {f"{kind}_of": names[rows] for kind, rows in kinds.items()},
            "dims": {kind: [f"{kind}_of"] for kind in kinds},
        }
        if (by_patient := self._log_likelihoods()) is not None and self._visits is not None:
            groups["log_likelihood"] = {"history": by_patient}
            axes["coords"]["patient"], axes["dims"]["history"] = self._visits.patients, ["patient"]
        else:
            text = (
                "The export has no log-likelihood, which arviz.loo needs: this posterior has no "
                "visits, or too many draws for its patients. Sample again, with fewer draws."
            )
            emit([Finding("no-log-likelihood", text)])
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **axes)
        return arviz.from_dict(groups, **axes)

    def _statistics(self) -> dict[str, np.ndarray]:
        found = {"diverging": self._diverging}
        if self._energy is not None and self._steps is not None:
            found |= {"energy": self._energy, "n_steps": self._steps}
            found["tree_depth"] = np.log2(self._steps).astype(int) + 1
            found["reached_max_treedepth"] = self._saturated
        return found

    def _log_likelihoods(self) -> np.ndarray | None:
        """Chains x draws x patients."""
        if self._visits is None or self._spread.size * len(self._visits.patients) > limits.CELLS:
            return None
        flat = self.vectors.reshape(-1, self.vectors.shape[-1])
        found = _by_patient(self._template, self._structure.panel(self._visits), flat)
        return np.array(found).reshape(*self._spread.shape, -1)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._findings())

    def _findings(self) -> Iterator[Finding]:
        table = self._summary
        if self.divergences:
            yield Finding(
                "sampler-diverged",
                f"The sampler diverged {self.divergences} times, so it may have missed part of "
                "the posterior. Try fewer states.",
                divergences=self.divergences,
            )
        scarce = table.ess < _LEAST_DRAWS_PER_CHAIN * len(self.vectors)
        if len(poor := table[(table.r_hat >= _LARGEST_R_HAT) | scarce]):
            yield Finding(
                "poor-mixing",
                f"The chains have not mixed well (R-hat up to {table.r_hat.max():.3f}, effective "
                f"size down to {table.ess.min():.0f}) for "
                f"{listing(map(describe, labelled_rows(poor)), 3)}. Take more draws.",
                r_hat=table.r_hat.max(),
                effective_size=table.ess.min(),
            )
        if saturated := self._saturated.sum():
            yield Finding(
                "tree-depth-saturated",
                f"The sampler reached its largest tree depth ({TREE_DEPTH}) in {saturated:,} of "
                f"{self._spread.size:,} draws, so it explores the posterior slowly. Take a longer "
                "warm-up, or try fewer states.",
                draws=saturated,
                depth=TREE_DEPTH,
            )
        if self.relabelled > 0.01 * self._spread.size:
            yield Finding(
                "label-switching",
                f"States swapped labels in {self.relabelled:,} draws: some are alike.",
                draws=self.relabelled,
            )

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


@compiled
def _by_patient(template: LatentModel, panel: Panel, vectors: Any) -> Any:
    def at(vector: Any) -> Any:
        return patient_totals(visit_log_likelihoods(from_vector(template, vector), panel), panel)

    return jax.lax.map(at, vectors)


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
        # Draws that alternate can give an autocorrelation time below zero, so that has a floor.
        count = half * len(split)
        sizes = count / np.maximum(count / effective_sample_size(bulk), 1 / np.log10(2 * half))
        return np.maximum(gelman_rubin(bulk), gelman_rubin(tails)), sizes
