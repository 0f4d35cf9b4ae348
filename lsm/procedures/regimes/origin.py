"""How and from whom a regime was learned. It is noted on the regime, which users pass around."""

import copy
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd

from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.schema.labels import patient_key

_NOTE = "_lsm_origin"


class Origin(NamedTuple):
    stochastic: bool
    patients: np.ndarray  # From `fingerprints`.


def fingerprints(visits: Visits) -> np.ndarray:
    """A hash of each patient's id, times, treatments, measures and covariates."""
    codes = table.patient_codes(visits)
    ids = pd.util.hash_array(np.array([*map(patient_key, visits.patients)], object))
    columns = [ids[codes], visits.times(), table.treatment_codes(visits)]
    columns += [table.values(visits, each) for each in visits.schema.variables]
    hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), False).to_numpy()
    kept = hashes * table.ordinary_visits(visits)
    return np.add.reduceat(kept, np.flatnonzero(table.first_visits(visits)))


def with_origin(regime: Any, origin: Origin) -> Any:
    """A copy that knows it. A policy may be of a user's own class, and so has no field for it."""
    if not isinstance(regime, eqx.Module):
        return regime
    vars(marked := copy.copy(regime))[_NOTE] = origin
    return marked


def origin_of(regime: Any) -> Origin | None:
    return getattr(regime, _NOTE, None)


def learned_from(regime: Any, visits: Visits) -> bool:
    """Whether they share most of the smaller cohort. Short histories also match by chance."""
    if (origin := origin_of(regime)) is None:
        return False
    shared = np.isin(own := fingerprints(visits), origin.patients).sum()
    return bool(shared > 0.75 * min(len(own), len(origin.patients)))
