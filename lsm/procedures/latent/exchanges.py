"""Starts next to a peak: the state that is needed least goes, and one that hides two is split.

With many states nearly every start leaves a pair merged somewhere, so fresh starts do not help.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lsm.core.chain.dynamics import Dynamics
from lsm.core.model.gaussian import Gaussian
from lsm.core.model.latent import LatentModel
from lsm.core.panel.records import Panel
from lsm.core.parameters import to_contrasts
from lsm.procedures.latent.relief import unshifted

_FEWEST_STATES = 6  # With fewer, the ordinary starts find the peak.


def can_exchange(model: LatentModel) -> bool:
    """Whether the states are many and interchangeable, and normal measures tell them apart."""
    alike = len(np.unique(model.roles[~np.eye(model.states, dtype=bool)])) == 1
    alike = alike and not np.ptp(model.roles.diagonal()) and model.classes == 1
    return alike and model.states >= _FEWEST_STATES and isinstance(model.emissions[0], Gaussian)


def exchanges(model: LatentModel, panel: Panel, smoothed: np.ndarray) -> Iterator[LatentModel]:
    """The most promising first. `smoothed` has the states' probabilities in hindsight."""
    weights = Dynamics(model).of_states(smoothed) * np.asarray(panel.present)[:, None]
    # About what the likelihood would lose if the other states took each one's visits.
    spare = np.argsort((-np.log1p(-weights.clip(0, 0.9999)) - weights).sum(axis=0)).tolist()
    splits = [_split(model, panel, weights[:, state], state) for state in range(model.states)]
    for rank, state in enumerate(np.argsort([-strength for strength, _ in splits])):
        dropped = [each for each in spare if each != state][rank % 2]
        yield _exchanged(model, dropped, state, splits[state][1])


def _split(
    model: LatentModel, panel: Panel, weight: np.ndarray, state: int
) -> tuple[float, np.ndarray]:
    """The evidence that a state is two, and half the way from one to the other.

    In a single state, a visit's residuals predict neither the next visit's nor an ending.
    """
    emission, data = model.emissions[0], panel.observations[0]
    assert isinstance(emission, Gaussian)
    seen = np.asarray(data.observed)
    own, values = weight * seen.any(axis=1), unshifted(emission, data)
    residuals = (values - own @ values / (own @ seen + 1)) * seen
    root = np.linalg.cholesky(
        (residuals.T * own) @ residuals / (own.sum() + 1) + 1e-6 * np.eye(seen.shape[1])
    )
    white = np.linalg.solve(root, residuals.T).T * own[:, None]
    same = np.diff(panel.patient) == 0
    lasting = white[:-1][same].T @ white[1:][same]
    sizes, axes = np.linalg.eigh((lasting + lasting.T) / 2)
    chance = np.sqrt(np.square(own[:-1] * own[1:]) @ same + 1)
    # Each statistic is in standard errors, beyond what chance gives in this many dimensions.
    found = [(sizes[-1] / chance - np.sqrt(len(sizes)), axes[:, -1])]
    ending = np.roll(-np.ones(len(own), int) if panel.ending is None else panel.ending, -1)
    for kind in np.unique(ending[ending >= 0] % panel.events):
        rows = (ending >= 0) & (ending % panel.events == kind)
        given = np.asarray(panel.treatment)[ending // panel.events]
        for treatment in np.unique(given[rows]):
            total = white[marked := rows & (given == treatment)].sum(axis=0)
            size = np.linalg.norm(total) / np.sqrt(np.square(own[marked]).sum() + 1)
            found.append((size - np.sqrt(len(sizes)) - 1, total / (np.linalg.norm(total) + 1e-12)))
    strength, direction = max(found, key=lambda each: each[0])
    return strength, root @ direction / 2


def _exchanged(model: LatentModel, dropped: int, split: int, step: np.ndarray) -> LatentModel:
    order = np.arange(model.states)
    order[dropped] = split
    initial = np.asarray(model.initial)[order] / np.bincount(order)[order]
    copied = model.reorder(order)
    first, *others = copied.emissions
    assert isinstance(first, Gaussian)
    level = np.array(first.level)
    level[[dropped, split]] += [step, -step]
    # The two start as likely to move to each other as to any state, and no rate starts near zero.
    (origin, target), rates = model.rates.moves, copied.rates
    logs = rates.design.value @ rates.effects
    typical = np.log(np.exp(logs[:, target < model.states]).mean())
    pair = np.isin(origin, [dropped, split]), np.isin(target, [dropped, split])
    logs[:, pair[1]] -= np.log(2)
    logs[:, pair[0] & pair[1]] = typical
    logs = np.logaddexp(logs, np.where(pair[0] | pair[1], typical - 1, typical - 3)[None])
    return replace(
        copied,
        initial_logits=to_contrasts(initial + 0.05 / len(order)),
        rates=replace(rates, effects=np.linalg.lstsq(rates.design.value, logs)[0]),
        emissions=(replace(first, level=level), *others),
    )
