"""Test scores that have mean zero given the past, with allowance for the fitted parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from lsm.compiling import compiled, unoptimised
from lsm.core.chain.filtering import run_filter
from lsm.core.estimation.score_test import evidence_scores, score_test
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel
from lsm.core.panel.sizes import pad
from lsm.core.parameters import from_vector, to_vector
from lsm.procedures.checks.past import Past
from lsm.procedures.inference.source import BeliefSource
from lsm.procedures.latent.care import climb_with_care
from lsm.procedures.latent.maximise import Climber

_SPARE_SITES = 3  # Beyond the scores. With fewer, no fault could be told from chance.


class Scores(NamedTuple):
    by_row: np.ndarray  # rows x scores
    terms: np.ndarray  # Independent ones that sum to their error: each patient's, then any prior's.
    absorbed: np.ndarray | None  # scores x parameters: what the fit takes up of a unit of each.
    weight: np.ndarray | None = None  # Each row's, if there are sites or sampling weights.

    @classmethod
    def unfitted(cls, past: Past, by_row: np.ndarray, rows: np.ndarray) -> "Scores":
        """Of these rows, for scores of which no fit takes anything up."""
        return cls(by_row, past.totals(by_row, rows), None, past.units and past.weight[rows])

    @property
    def total(self) -> np.ndarray:
        return self.by_row.sum(axis=0) if self.weight is None else self.weight @ self.by_row

    @property
    def step(self) -> np.ndarray:
        return score_test(self.total, self.terms).step

    def test(self, given: Sequence["Scores"] = ()) -> tuple[float, int, float]:
        """The statistic, its degrees of freedom and the p-value, were `given` in the model.

        Scores that are not finite have no degrees of freedom. The statistic cannot pass the number
        of terms, so with sites its share of that is referred to a beta, as in Hotelling's test.
        """

        def joint(parts: Sequence[Scores]) -> np.ndarray:
            if not parts or not all(np.isfinite(each.terms).all() for each in parts):
                return np.zeros(2)
            both = (np.hstack([getattr(e, name) for e in parts]) for name in ("total", "terms"))
            return np.array(score_test(*both)[:2], float)

        before = joint(given)
        statistic, freedom = np.maximum(joint([self, *given]) - before, 0).tolist()
        if self.weight is None or not freedom:
            p_value = scipy.special.chdtrc(freedom, statistic) if freedom else 1.0
            return statistic, int(freedom), float(p_value)
        most, terms = len(self.terms) - before
        if terms - freedom < _SPARE_SITES:
            return 0.0, 0, 1.0
        left = np.clip(1 - statistic / most, 0, 1)
        p_value = scipy.special.betainc((terms - freedom) / 2, freedom / 2, left)
        return statistic, int(freedom), float(p_value)


@dataclass(frozen=True, eq=False)
class Scorer:
    past: Past

    @cached_property
    def _source(self) -> BeliefSource:
        assert self.past.fit is not None
        return BeliefSource(self.past.fit, self.past.visits)

    @property
    def _panel(self) -> Panel:
        return self._source.panel

    def of_evidence(self, evidence: np.ndarray) -> np.ndarray:
        """Each row's score, for a parameter that multiplies `evidence` in its log densities."""
        arrays = self._source.fit.model, self._panel, pad(evidence, len(self._panel.present))
        return np.asarray(unoptimised(evidence_scores)(*arrays))[: len(evidence)]

    def __call__(self, by_row: np.ndarray) -> Scores:
        """Where the information is deferred, the fit's share stays in, which is conservative."""
        starts = np.flatnonzero(np.diff(self.past.patient, prepend=-1))
        past, fit = self.past, self.past.fit
        terms = np.add.reduceat(by_row * past.weight[:, None], starts)
        if fit is None or fit.information.deferred:
            terms = terms if past.units is None else past.units.totals(terms)
            return Scores(by_row, terms, None, past.units and past.weight)
        # Rows' scores are uncorrelated, so their products with the model's are the information.
        information, rows = fit.information, self._source.rows
        climber = Climber(fit.model, self._source.blocks, 1, 0, information.shrinkage)
        weights = [pad(each, len(self._panel.present)) for each in by_row.T]
        root = information.inverse_root()
        absorbed = climber.gradients(to_vector(fit.model), weights) @ root @ root.T
        terms = pad(terms, max(int(rows.max()) + 1, len(terms)))
        terms[rows] -= information.scores @ absorbed.T
        terms = terms if self._source.units is None else self._source.units.totals(terms)
        if information.shrinkage is not None:
            terms = np.vstack([terms, information.shrinkage.along(absorbed).T])
        return Scores(by_row, terms, absorbed, past.units and past.weight)

    def after_step(self, scores: Scores, size: np.ndarray) -> np.ndarray | None:
        """How each row's log density moves as the fit makes room for parameters of this size."""
        if scores.absorbed is None:
            return None
        model = self._source.fit.model
        return self._against(from_vector(model, to_vector(model) - size @ scores.absorbed))

    def after_care(self) -> np.ndarray | None:
        """The same for a model of care, which is refitted: one step goes only half the way."""
        if (fit := self._source.fit).information.deferred:
            return None
        panel = replace(fit.structure, care_sees_state=True).blocked_panel(self.past.visits)
        model = climb_with_care(fit.model, panel, fit.information.shrinkage)[0]
        return self._against(model.without_care())

    def _against(self, model: LatentModel) -> np.ndarray:
        after, before = (
            np.asarray(compiled(run_filter)(each, self._source.blocks)[1])[: len(self.past.visits)]
            for each in (model, self._source.fit.model)
        )
        return after - before
