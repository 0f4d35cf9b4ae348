"""What was known before each row, and how its measures differed from what that foretold."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from lsm.core.arrays import one_hot, take
from lsm.core.panel.units import Units
from lsm.core.regime.state import State
from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import ResultWarning
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.latent.residuals import shares_by_state
from lsm.procedures.regimes.states import Encoder

_TREATMENTS = 5  # The rarer ones count as one, which keeps each test's parameters few.
_REACH = 3.0  # In standard deviations. A wild value must not decide a test.
_BINS, _PAIRED = 8, 6  # Of each feature, and the most features whose products enter a regression.
_ROWS_PER_TERM = 10


def legendre(shares: np.ndarray, degree: int) -> np.ndarray:
    """Of uniform values. Each degree has mean zero and variance one, and is bounded."""
    return np.sqrt(2 * degree + 1) * scipy.special.eval_legendre(degree, 2 * shares - 1)


def unexplained(values: np.ndarray, terms: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The residuals of a regression on these rows, and zero on the others."""
    used = terms[rows]
    slopes = np.linalg.lstsq(used.T @ used, used.T @ values[rows], 1e-11)[0]
    found = np.zeros(values.shape)
    found[rows] = values[rows] - used @ slopes
    return found


def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


@dataclass(frozen=True, eq=False)
class Past:
    """Arrays have an entry for each row, the events and closing rows too."""

    visits: Visits
    fit: FittedModel | None

    @cached_property
    def patient(self) -> np.ndarray:
        return table.patient_codes(self.visits)

    @cached_property
    def units(self) -> Units | None:
        return self.visits.units()

    @cached_property
    def weight(self) -> np.ndarray:
        return table.row_weights(self.visits)

    @cached_property
    def site(self) -> np.ndarray:
        """Each row's independent unit: its site, or else its patient."""
        return self.patient if self.units is None else np.asarray(self.units.site)[self.patient]

    def totals(self, terms: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """Each unit's weighted total of the `terms` of these rows."""
        found = pd.DataFrame(terms * self.weight[rows][:, None]).groupby(self.site[rows])
        return found.sum().to_numpy()

    @cached_property
    def followed(self) -> np.ndarray:
        """The visits that come after another."""
        return table.ordinary_visits(self.visits) & ~table.first_visits(self.visits)

    @cached_property
    def states(self) -> State:
        found = Encoder.learn(self.visits).states(self.visits, [self.fit], {}, [])
        return take(found, slice(len(self.visits)))

    def earlier(self, values: np.ndarray) -> np.ndarray:
        """Each row gets those of the row before, and a first one zeros."""
        return np.roll(values, 1, axis=0) * ~table.first_visits(self.visits)[:, None]

    @cached_property
    def _groups(self) -> np.ndarray:
        """Each treatment's, the commonest first, and then -1 for a blank."""
        given = table.treatment_codes(self.visits)
        counts = np.bincount(given[given >= 0], minlength=len(self.visits.schema.treatments))
        return np.append(
            np.argsort(np.argsort(-counts, kind="stable")).clip(0, _TREATMENTS - 1), -1
        )

    @cached_property
    def given(self) -> np.ndarray:
        """Each visit's group of treatments, or -1."""
        codes = self._groups[table.treatment_codes(self.visits)]
        return np.where(table.ordinary_visits(self.visits), codes, -1)

    @cached_property
    def in_force(self) -> np.ndarray:
        """An indicator of the group that was last given before each row."""
        codes = self._groups[table.previous_treatments(self.visits)]
        return one_hot(codes, int(self._groups.max()) + 1)

    @cached_property
    def _recorded(self) -> np.ndarray:
        """The measures in standard units, with NaN for a blank."""
        found = pd.DataFrame(
            np.column_stack([table.values(self.visits, m) for m in self.visits.schema.measures])
        )
        return ((found - found.mean()) / found.std()).to_numpy().clip(-_REACH, _REACH)

    @cached_property
    def latest(self) -> np.ndarray:
        """Each measure's latest value, up to and with each row."""
        return np.nan_to_num(table.carry_forward(self.visits, self._recorded))

    @cached_property
    def usual(self) -> np.ndarray:
        """Each measure's mean over the patient's earlier rows, drawn towards zero."""
        own = pd.DataFrame(self.earlier(self.latest)).groupby(self.patient)
        return own.cumsum().to_numpy() / (own.cumcount().to_numpy()[:, None] + 1)

    @cached_property
    def shares(self) -> np.ndarray:
        """Where each measure fell in the model's forecast: uniform if that is right, or NaN."""
        assert self.fit is not None
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            found = self.fit.residuals(self.visits)
        return scipy.special.ndtr(found[[m.name for m in self.visits.schema.measures]].to_numpy())

    def shapes_within_states(self, degrees: Sequence[int]) -> dict[str, np.ndarray]:
        """Each measure's rough z-scores of these polynomials. A forecast would mix the states."""
        assert self.fit is not None
        given, found = (
            (self.fit.model, self.fit.panel_of(self.visits), self.fit.structure.blocks),
            {},
        )
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            for name, _, shares in shares_by_state(*given, 0):
                own, belief = shares[: len(self.visits)], self.states.belief
                terms = np.nan_to_num([(legendre(own, n) * belief).sum(axis=1) for n in degrees])
                found[name] = terms.sum(axis=1) / (np.linalg.norm(terms, axis=1) + 1e-300)
        return found

    @cached_property
    def surprises(self) -> np.ndarray:
        """Of each measure at a later visit. If the state is enough, the past foretells none."""
        if self.fit is not None:
            return np.nan_to_num(legendre(self.shares, 1)) * self.followed[:, None]
        pairs = zip(self._recorded.T, self.seen.T, strict=True)
        found = np.transpose([unexplained(each, self.state_terms, rows) for each, rows in pairs])
        return found / np.sqrt(np.square(found).sum(axis=0) / self.seen.sum(axis=0).clip(1) + 1e-12)

    @cached_property
    def seen(self) -> np.ndarray:
        return self.followed[:, None] & ~np.isnan(self._recorded)

    @cached_property
    def state_terms(self) -> np.ndarray:
        """Functions of the state at the row before, for each treatment given there."""
        plain = np.hstack([self.states.hidden, self.states.features.clip(-_REACH, _REACH)])
        terms = plain if self.fit else np.hstack([plain, *_curves(plain[:, 1:])])
        if terms.shape[1] * self.in_force.shape[1] * _ROWS_PER_TERM > self.followed.sum():
            terms = plain
        return products(self.earlier(terms), self.in_force)


def _curves(features: np.ndarray) -> Iterator[np.ndarray]:
    """With no model, a curve that is missed would pass for memory."""
    for column in features.T:
        levels = np.unique(column)
        knots = np.quantile(column, np.arange(1, _BINS) / _BINS) if len(levels) > _BINS else levels
        yield np.maximum(column[:, None] - np.unique(knots)[None], 0)
    if features.shape[1] <= _PAIRED:
        left, right = np.triu_indices(features.shape[1], 1)
        yield features[:, left] * features[:, right]
