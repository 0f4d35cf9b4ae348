"""The moves that the table itself shows."""

import numpy as np
import pandas as pd

from lsm.data import visits as table
from lsm.data.files import Source
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.prognosis.conditions import events, states
from lsm.procedures.prognosis.delta import crossed


def observed_moves(fit: FittedModel, visits: Source | Visits | None = None) -> pd.DataFrame:
    """How often each recorded state was followed by each state or event, at a patient's next row.

    Rows with no state are passed over. A record of several states, such as `2|3`, has its own rows.
    """
    seen = fit._conform(visits)
    if (measure := seen.schema.state_measure) is None:
        raise InputError(
            "No measure records the state, so no move is observed. The table history has each "
            "patient's likeliest path."
        )
    codes, labels = table.values(seen, measure), states(fit)
    several = np.isnan(codes) & table.measured(seen, [measure])
    sets, which = np.unique(seen.state_sets()[several], axis=0, return_inverse=True)
    codes[several] = len(labels) + which.ravel()
    labels += ["|".join(str(labels[k]) for k in np.flatnonzero(each)) for each in sets]
    codes = np.where(seen.event_codes() >= 0, len(labels) + seen.event_codes(), codes)
    pairs = np.array([table.previous_rows(seen, table.carry_forward(seen, codes)), codes])
    counts = np.zeros((len(labels), len(labels) + len(events(fit))), int)
    np.add.at(counts, tuple(pairs[:, ~np.isnan(pairs).any(axis=0)].astype(int)), 1)
    return crossed({"from": labels, "to": labels + events(fit)}).assign(count=counts.ravel())
