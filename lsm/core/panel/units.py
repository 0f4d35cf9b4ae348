"""How the patients were sampled: in which independent units, and with what weights."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lsm.core.arrays import AnyArray


class Units(NamedTuple):
    """Without sites, each patient is a unit. The methods work on the host, not under `jit`."""

    site: Int[AnyArray, " patients"]  # Numbered from 0, with none left out.
    weight: Float[AnyArray, " patients"]  # Their mean is one.

    @property
    def shares(self) -> Float[np.ndarray, " sites"]:
        """Each site's share of the weight, which stands for its leverage."""
        totals = np.bincount(self.site, self.weight)
        return totals / totals.sum()

    @property
    def freedom(self) -> float:
        """Bell and McCaffrey's, for a mean: one less than the sites, or fewer if they differ."""
        shares = self.shares
        pairs = shares**2 / (1 - shares)
        return float(1 / (shares @ shares + pairs.sum() ** 2 - pairs @ pairs))

    def totals(self, terms: Float[AnyArray, "patients *each"]) -> Float[np.ndarray, "sites *each"]:
        found = np.zeros((np.max(self.site) + 1, *terms.shape[1:]))
        np.add.at(found, np.asarray(self.site), np.asarray(terms))
        return found

    def errors(self, terms: Float[AnyArray, "patients *each"]) -> Float[np.ndarray, "sites *each"]:
        """From the patients' weighted influence to terms whose squares sum to the variance.

        A site pulls the estimate towards itself, which hides its share of its own error. So these
        are the jackknife's terms: exact for a mean, and a correction of the sandwich otherwise.
        """
        totals = self.totals(terms)
        shares, count = self.shares.reshape(-1, *[1] * (terms.ndim - 1)), len(totals)
        centred = totals - shares * totals.sum(axis=0, keepdims=True)
        return centred / (1 - shares) * np.sqrt(1 - 1 / count)
