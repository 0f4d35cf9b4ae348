"""What visits that illness prompts ask of a table, and their starting rates."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lsm.core.model.rates import Rates
from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.errors import InputError
from lsm.findings import Finding

_LOST_TIME = 0.01  # As a share of the follow-up.


def check_marks(visits: Visits) -> None:
    if (mark := visits.schema.prompted) is not None and not visits.prompted_rows().any():
        raise InputError(f"{mark!r} marks no visit after a first one. Leave out --prompted.")


def with_crude_prompts(rates: Rates, visits: Visits, weights: np.ndarray) -> Rates:
    """Prompted visits over time at risk, given each row's weights of the states."""
    if visits.schema.prompted is None:
        return rates
    at_risk = table.gaps(visits) / rates.time_unit.value @ weights
    return replace(rates, prompts=np.log((visits.prompted_rows() @ weights + 0.5) / (at_risk + 1)))


def unclosed_warnings(visits: Visits) -> Iterator[Finding]:
    """The time after a last visit is all silence, so leaving it out overstates the visit rates."""
    if visits.schema.prompted is None:
        return
    unclosed, gaps = table.last_visits(visits) & table.ordinary_visits(visits), table.gaps(visits)
    if (end := visits.schema.end_time) is not None:
        unclosed &= visits.table[end].isna().to_numpy()
    # The mean time since the last visit, at a moment picked at random.
    if (lost := unclosed.sum() * (gaps @ gaps) / 2 / gaps.sum() ** 2) > _LOST_TIME:
        yield Finding(
            "unclosed-follow-up",
            f"Follow-up ends at a visit for {unclosed.sum():,} patients. If it really went on, the "
            f"rates of prompted visits are about {lost:.0%} too high. Give its end with "
            "--end-time, or as a last row with no measures.",
            patients=unclosed.sum(),
            excess=lost,
        )
