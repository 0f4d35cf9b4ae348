"""Each block's emission at the start of a fit, from the weights of the states at each visit."""

from dataclasses import replace
from typing import Any

import numpy as np

from lsm.core.model.family import Family, family_of
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import Emission
from lsm.core.model.shift import Shift
from lsm.core.model.states import Misclassified, Observed
from lsm.core.panel.records import Panel
from lsm.core.panel.sizes import pad
from lsm.core.parameters import Fixed, as_mask
from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.procedures.latent import tuning
from lsm.procedures.latent.covariates import centre_and_scale
from lsm.procedures.latent.structure import Structure


class EmissionStarts:
    """No covariate or treatment acts yet."""

    def __init__(self, visits: Visits, panel: Panel, structure: Structure) -> None:
        self.visits, self.panel, self.structure = visits, panel, structure
        self.layout = structure.layout(visits.schema)
        self._first: dict[int, Gaussian] = {}  # By block. Finding its units takes a while.
        self._shifts: dict[int, Shift] = {}  # Likewise.

    def __call__(self, weights: np.ndarray) -> list[Emission]:
        blocks = range(len(self.layout.blocks))
        return [self._shifted(self._emission(k, weights), k) for k in blocks]

    def _emission(self, k: int, weights: np.ndarray) -> Emission:
        structure, data = self.structure, self.panel.observations[k]
        measure = self.layout.blocks[k][0]
        if measure.family == "state":
            return Observed(structure.states)
        if measure.family == "misclassified":
            assert structure.errors is not None
            logits = np.full(structure.errors.sum(), tuning.ERROR_LOGIT)
            return Misclassified(logits, as_mask(structure.errors))
        padded, seen = pad(weights, len(self.panel.present)), np.asarray(data.observed[:, 0])
        family: Any = structure.custom.get(measure.name) or family_of(measure)
        if issubclass(family, Gaussian):
            if k in self._first:
                return self._first[k].restarted(data, padded)
            lag, full = bool(structure.lags), structure.covariance == "full"
            self._first[k] = family.start(
                data,
                padded,
                lag=lag,
                full=full,
                centre=structure.centre,
                block=self.layout.blocks[k],
            )
            return self._first[k]
        return family.start(np.asarray(data.values[seen, 0]), padded[seen], measure)

    def _shifted(self, emission: Emission, k: int) -> Emission:
        custom = self.layout.blocks[k][0].name in self.structure.custom
        if custom or self.panel.observations[k].inputs is None:
            return emission
        assert isinstance(emission, Family)
        if k not in self._shifts:
            self._shifts[k] = self._no_shift(k, *emission.shift_shape)
        return replace(emission, shift=self._shifts[k])

    def _no_shift(self, k: int, rows: int, outputs: int) -> Shift:
        block, chosen = self.layout.blocks[k], dict(self.structure.emission_covariates)
        given = self.panel.observations[k].inputs
        names = [each.name for each in self.layout.covariates_of(k) for _ in each.regressors]
        acts_on = np.array([np.isin(names, chosen.get(measure.name, ())) for measure in block])
        acts_on = acts_on.repeat(outputs // len(block), axis=0)
        values = np.asarray(given)[: len(self.visits), : len(names)]
        read = table.measured(self.visits, block)
        mean, scale = map(Fixed, centre_and_scale(self.visits, values, read))
        treatments = self.layout.shifting_treatments(k)
        common = np.zeros((outputs, treatments)) if treatments else None
        return Shift(np.zeros((rows, acts_on.sum())), mean, scale, as_mask(acts_on), common)
