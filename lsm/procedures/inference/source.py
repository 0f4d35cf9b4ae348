"""The fitted model behind the beliefs, and its share in an estimate's error."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from lsm.compiling import compiled
from lsm.core import tuning
from lsm.core.chain.filtering import AnyPanel, run_filter
from lsm.core.estimation.information import Errors
from lsm.core.influence.sandwich import Sensitivity, patient_influence, through_filter
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel
from lsm.core.panel.units import Units
from lsm.data.visits import Visits, first_visits, row_weights, site_keys
from lsm.precision import in_float64, to_host
from lsm.procedures.inference.intervals import Linearised
from lsm.procedures.latent.maximise import reweighted
from lsm.procedures.latent.record import FittedModel
from lsm.schema.labels import patient_key


@dataclass(eq=False)
class BeliefSource:
    """The model may have been fitted on other patients than those of `visits`.

    It keeps the refits that it makes, and their beliefs.
    """

    fit: FittedModel
    visits: Visits
    _refits: dict[bytes, list[tuple[LatentModel, bool]]] = field(default_factory=dict)
    _beliefs: dict[bytes, list[np.ndarray]] = field(default_factory=dict)

    @cached_property
    @in_float64
    def panel(self) -> Panel:
        return jax.device_put(self.fit.panel_of(self.visits))

    @cached_property
    @in_float64
    def blocks(self) -> AnyPanel:
        """The panel for the filter and its derivatives."""
        return jax.device_put(self.fit._blocks_of(self.visits))

    @cached_property
    def rows(self) -> np.ndarray:
        """Each fitted patient's place among the analysed patients, or after them."""
        places = {patient_key(label): row for row, label in enumerate(self.visits.patients)}
        fitted = map(patient_key, self.fit.visits.patients)
        return np.array([places.setdefault(key, len(places)) for key in fitted])

    @cached_property
    def units(self) -> Units | None:
        """Of the analysed patients, and then of those who were only fitted."""
        cohorts = self.visits, self.fit.visits
        if not any(each.schema.sampling for each in cohorts):
            return None
        count = len(self.visits.patients)
        kept = np.append(np.arange(count), count + np.flatnonzero(self.rows >= count))
        sites, weights = (
            np.concatenate([column(each)[first_visits(each)] for each in cohorts])[kept]
            for column in (site_keys, row_weights)
        )
        return Units(pd.factorize(sites)[0], weights / weights.mean())

    @cached_property
    def errors(self) -> Callable[[np.ndarray], Errors]:
        """Of a quantity with this gradient in the fit's parameters."""
        return self.fit.information.propagator()

    def gradient(self, by_belief: Any) -> np.ndarray:
        return np.asarray(compiled(through_filter)(self.fit.model, self.blocks, by_belief))

    @property
    def refits_folds(self) -> bool:
        """Whether each fold has a latent model of its own."""
        return len(self.visits) < tuning.LARGE_COHORT

    def without_folds(self, fold: np.ndarray) -> list[LatentModel]:
        """For each fold, the model fitted without its patients."""
        return [model for model, _ in self._refitted(fold)]

    @property
    def refits_converged(self) -> bool:
        """Of all those made so far."""
        return all(converged for each in self._refits.values() for _, converged in each)

    def _refitted(self, fold: np.ndarray) -> list[tuple[LatentModel, bool]]:
        fit, count = self.fit, fold.max() + 1
        if not self.refits_folds:
            return [(fit.model, True)] * count
        if (key := fold.tobytes()) not in self._refits:
            # Patients who were fitted but are not analysed are dealt out in turn.
            own = np.append(fold, np.arange(len(self.rows)) % count)
            if self.units is not None:  # Or they go with their site.
                own = own[np.unique(self.units.site, return_index=True)[1]][self.units.site]
            own = own[self.rows][fit.panel.patient]
            self._refits[key] = [
                reweighted(fit.model, fit.information, fit._blocks, 1.0 * (own != index))
                for index in range(count)
            ]
        return self._refits[key]

    def beliefs_by_fold(self, fold: np.ndarray) -> list[np.ndarray]:
        """Every visit's, under the model fitted without each fold in turn."""
        if (key := fold.tobytes()) not in self._beliefs:
            filters = [compiled(run_filter)(each, self.blocks) for each in self.without_folds(fold)]
            self._beliefs[key] = [np.asarray(beliefs) for beliefs, _ in filters]
        return self._beliefs[key]

    def held_out_beliefs(self, fold: np.ndarray) -> np.ndarray:
        """Each visit's, under the model fitted without its patient's fold."""
        own = fold[np.asarray(self.panel.patient)]
        beliefs = np.empty((len(own), self.fit.model.hidden_size))
        for index, found in enumerate(self.beliefs_by_fold(fold)):
            beliefs[own == index] = found[own == index]
        return beliefs


class ErrorTerms(NamedTuple):
    """What each patient, and each shrunken deviation, adds to an estimate's error."""

    by_patient: np.ndarray  # The analysed, then any who were only fitted.
    by_prior: np.ndarray
    units: Units | None

    @classmethod
    def of(
        cls,
        source: BeliefSource | None,
        by_count: Any,
        by_belief: Any,
        by_model: Any = 0.0,
        units: Units | None = None,
    ) -> Self:
        """`units` are those of the decisions. A source knows its own."""
        if source is None:
            return cls(np.asarray(by_count), np.zeros(0), units)
        fitted, by_prior = source.errors(source.gradient(by_belief) + by_model)
        through_model = np.bincount(source.rows, fitted, len(by_count))
        direct = np.pad(by_count, (0, len(through_model) - len(by_count)))
        return cls(direct + through_model, np.asarray(by_prior), source.units)

    @property
    def influence(self) -> np.ndarray:
        """Of each patient or site, then of any shrinkage."""
        halves = self.by_prior / np.sqrt(2)  # With both signs, since a normal prior has no skew.
        return np.concatenate(
            [patient_influence(self.by_patient, 0.0, self.units), halves, -halves]
        )

    def linearised(self, value: float, gross_error: float) -> Linearised:
        """Sites divide the sample size behind `gross_error` by their design effect.

        That is Korn and Graubard's rule for the like allowance in a proportion's interval.
        """
        if (units := self.units) is not None and len(units.shares) < len(units.site):
            apart = self.by_patient - units.weight * self.by_patient.mean()
            if apart.any():
                gross_error *= np.square(units.errors(apart)).sum() / (apart @ apart)
        return Linearised(float(value), self.influence, True, gross_error=float(gross_error))


def influence(
    source: BeliefSource | None,
    by_count: Any,
    by_belief: Any,
    by_model: Any = 0.0,
    units: Units | None = None,
) -> np.ndarray:
    """Independent terms of an estimate's error. With no source, pass the decisions' `units`."""
    return ErrorTerms.of(source, by_count, by_belief, by_model, units).influence


def linearised(found: Sensitivity, source: BeliefSource | None) -> Linearised:
    value, by_count, by_belief, gross_error, units = to_host(found)
    return ErrorTerms.of(source, by_count, by_belief, units=units).linearised(value, gross_error)
