from types import SimpleNamespace

import numpy as np
import pytest

from lsm.procedures.inference import crossfit


@pytest.mark.parametrize("folds", [2, 5])
def test_disagreement_is_the_variance_that_cross_fitting_hides(folds, monkeypatch):
    """Each patient's error is their own noise times the mean noise of the other folds."""
    monkeypatch.setattr(crossfit, "appraise_listed", lambda _, x: SimpleNamespace(influence=x))
    patients = np.arange(200)
    equations, fold = SimpleNamespace(patient=patients), patients % folds
    totals, seen, added = [], [], []
    for noise in np.random.default_rng(0).normal(size=(6000, len(patients))):
        by_fold = np.outer([noise[fold != k].mean() for k in range(folds)], noise)
        totals.append((own := by_fold[fold, patients]).sum())
        seen.append(own @ own)
        added.append(crossfit.disagreement(equations, by_fold))
    assert np.mean(added) == pytest.approx(np.var(totals) - np.mean(seen), rel=0.15)
