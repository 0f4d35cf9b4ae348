"""Starts that use the terminal events. Among many states that the measures barely tell apart,
those whom one treatment brought to one ending are more alike than any cluster of visits."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lsm.core.model.rates import Rates
from lsm.data import visits as table
from lsm.data.visits import Visits
from lsm.procedures.latent import tuning
from lsm.procedures.latent.structure import Structure


class Ending(NamedTuple):
    treatment: int
    event: int
    before: np.ndarray  # Marks the last visit before each.


def endings(visits: Visits) -> list[Ending]:
    """Those that are seen often enough, the commonest first."""
    event, treatment = visits.event_codes(), table.previous_treatments(visits)
    ended = (event >= 0) & (treatment >= 0)
    kinds, counts = np.unique([treatment[ended], event[ended]], axis=1, return_counts=True)
    return [
        Ending(a, e, np.roll((treatment == a) & (event == e), -1))
        for a, e in kinds.T[np.argsort(-counts, kind="stable")][
            : (counts >= tuning.FEWEST_ENDINGS).sum()
        ]
    ]


def ending_cells(
    visits: Visits, structure: Structure, rng: np.random.Generator, attempt: int
) -> list[Ending]:
    """An ending for each of the first states, or none for a start from clusters alone."""
    states = structure.states
    free = structure.moves.sum() == structure.moves.size - states
    if not (structure.shrink and free) or attempt % 2 or 2 * len(found := endings(visits)) < states:
        return []
    sizes = np.array([each.before.sum() for each in found]) * rng.exponential(size=len(found)) ** (
        attempt > 0
    )
    return [found[place] for place in np.argsort(-sizes, kind="stable")[:states]]


def ending_rates(rates: Rates, cells: list[Ending]) -> Rates:
    """The same for all, but that states last, and that each meets its own ending soon."""
    design, states = rates.design.value, len(rates.allowed)
    origin, target = rates.moves
    logs = np.tile((design @ rates.effects).mean(axis=0), (len(design), 1))
    logs[:, target < states] = np.log(tuning.START_MOVES / max(states - 1, 1))
    for state, (treatment, event, _) in enumerate(cells):
        logs[treatment, (origin == state) & (target == states + event)] = np.log(
            tuning.START_ENDING
        )
    return replace(rates, effects=np.linalg.lstsq(design, logs)[0])
