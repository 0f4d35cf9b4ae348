import numpy as np
import pandas as pd
import pytest

import lsm
from lsm import core
from lsm.api.fitting import plan_fit
from lsm.precision import in_float64
from lsm.procedures.latent import maximise


def two_states(low, high, variances=(1.0, 1.0)):
    emission = core.Gaussian.from_parameters([[low], [high]], np.reshape(variances, (2, 1, 1)))
    rates = core.Rates.from_matrices([np.full((2, 2), 0.5)])
    return core.LatentModel.from_parameters(np.full(2, 0.5), rates, [emission])


@pytest.fixture
def search(monkeypatch):
    """Three lasting levels, at 0, 5 and 12. Two states can join either pair of neighbours."""
    rng = np.random.default_rng(0)
    level = np.array([0, 5, 12])[rng.integers(3, size=300)].repeat(2)
    rows = {"patient": np.arange(600) // 10, "time": np.arange(600) % 10, "treatment": "a"}
    visits = lsm.read_visits(pd.DataFrame(rows | {"x": rng.normal(level)}))
    structure, trial = plan_fit(visits, states=2, lags=0)[0], maximise.Climber.trial

    @in_float64
    def run(*starts):
        trials = []
        monkeypatch.setattr(maximise.Climber, "trial", lambda *a: trials.append(a) or trial(*a))
        found = maximise.maximise(starts, structure.panel(visits), 500, 0, list, lambda same: same)
        return found.finalists, len(trials)

    return run


def test_starts_that_head_for_a_known_peak_get_no_trial(search):
    starts = (two_states(2.5 + off, 12 - off, (7, 1)) for off in (0, 0.3, -0.3))
    finalists, trials = search(*starts)
    assert trials == 1 and len(finalists) == 3


def test_a_higher_peak_is_found_after_a_lower_one_is_known(search):
    worse, better = two_states(0, 8.5, (1, 13)), two_states(2.5, 12, (7, 1))
    ((low,), _), ((high,), _) = search(worse), search(better)
    finalists, trials = search(worse, better)
    assert high > low + 10 and trials == 2
    assert finalists == pytest.approx((high, low), abs=0.01)
