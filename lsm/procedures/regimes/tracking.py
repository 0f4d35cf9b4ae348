"""A fit's step and filter, and the future of its covariates, for simulated visits."""

import numpy as np
import scipy

from lsm.core.regime.state import regressors
from lsm.core.simulate.schedule import Replay
from lsm.core.simulate.step import Tracker
from lsm.precision import to_host
from lsm.procedures.latent.record import FittedModel

_NEIGHBOURS = 32  # With fewer, all the extreme records would go on from the same visit.


def tracker_of(fit: FittedModel, longest_gap: int | None = None) -> Tracker:
    schema = fit.visits.schema
    layout = fit.structure.layout(schema)
    return to_host(Tracker.create(fit.model, schema.variables, layout, longest_gap))


def replay_of(tracker: Tracker, first: np.ndarray, values: np.ndarray, cycle: bool) -> Replay:
    """From the `values` of each visit, and the mark of each patient's `first`.

    A record that runs out starts over, and with `cycle` so does a covariate with a trend. But the
    last visits before an event have the riskiest covariates, so if the model reads one that varies,
    the record goes on from a similar visit that has a next one.
    """
    onward, last = np.arange(len(first)) + 1, np.roll(first, -1)
    onward[last] = np.minimum(np.flatnonzero(first) + 1, np.flatnonzero(last))
    steps = np.diff(values, axis=0)[~first[1:]]
    rises, falls = (steps > 0).any(axis=0), (steps < 0).any(axis=0)
    if not (tracker.reads & (rises | falls)).any():
        return Replay(onward, rises | cycle, falls | cycle)
    read = regressors(tracker.variables, values * tracker.reads[None])
    read = read[:, read.std(axis=0) > 0]
    rng = np.random.default_rng(0)
    points = read / read.std(axis=0) + rng.uniform(0, 1e-6, read.shape)  # Parts the ties.
    count = min(_NEIGHBOURS, 1 + (~last).sum() // 50)
    nearest = scipy.spatial.KDTree(points[~last]).query(points[last], range(1, count + 1))[1]
    onward[last] = onward[~last][nearest[range(len(nearest)), rng.integers(count, size=last.sum())]]
    return Replay(onward, rises, falls)
