"""Starts for a model with hidden classes, their order, and whether the data support them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from lsm.core.chain.dynamics import Dynamics
from lsm.core.model.latent import LatentModel
from lsm.core.parameters import from_vector, to_vector
from lsm.data import visits as table
from lsm.findings import Finding
from lsm.procedures.latent.record import FittedModel
from lsm.procedures.latent.structure import Structure

_FEWEST_PATIENTS = 10


def split_starts(fewer: FittedModel, seed: int) -> Iterator[LatentModel]:
    """An endless supply of starts with one more class, the most promising first.

    If a class is really two, its patients' scores vary more than the information says, along the
    direction in which the two differ. So each start splits a class along such a direction.
    """
    model, rng = fewer.model, np.random.default_rng(seed)
    parts = [model.in_class(number) for number in range(model.classes)]
    shares, spreads = class_shares(fewer), [_spread(fewer, number) for number in range(len(parts))]
    leading = [
        (c, axis)
        for rank in range(2)
        for c, each in enumerate(spreads)
        for axis in each.T[rank : rank + 1]
    ]
    for attempt in count():
        number = int(rng.integers(len(parts)))
        step = spreads[number] @ rng.normal(size=spreads[number].shape[1])
        if attempt < len(leading):
            number, step = leading[attempt]
        own = parts[number]
        step = step.reshape(own.rates.effects.shape)
        halves = [
            replace(own, rates=replace(own.rates, effects=own.rates.effects + sign * step))
            for sign in (1, -1)
        ]
        kept = [c for c in range(len(parts)) if c != number]
        yield LatentModel.from_classes(
            [*shares[kept], *[shares[number] / 2] * 2], [*(parts[c] for c in kept), *halves]
        )


def _spread(fit: FittedModel, number: int) -> np.ndarray:
    """Columns that span how the effects seem to vary among a class's patients, the widest first."""
    places = from_vector(fit.model, np.arange(len(to_vector(fit.model)), dtype=float))
    own = places.rates.in_class(number).effects.ravel().astype(int)
    scores, observed = fit.information.scores[:, own], fit.information.observed[np.ix_(own, own)]
    values, directions = np.linalg.eigh(observed)
    whitening = directions / np.sqrt(values.clip(1))
    excess, axes = np.linalg.eigh((scores @ whitening).T @ (scores @ whitening))
    patients = len(scores) * class_shares(fit)[number]
    return (whitening @ axes * np.sqrt(patients * (excess - 1).clip(0.01)))[:, ::-1]


def class_shares(fit: FittedModel) -> np.ndarray:
    """From each patient's probability of each class, given all their rows."""
    last = fit.joint_beliefs()[table.last_visits(fit.visits)]
    return last.sum(axis=2).mean(axis=0).clip(1e-6)


def with_fewer_classes(structure: Structure) -> Structure | None:
    """The model whose fit gives this one its starts, if there is one."""
    return replace(structure, classes=structure.classes - 1) if structure.classes > 1 else None


def splits_from(fit: FittedModel | None, structure: Structure) -> bool:
    """Whether `fit`, of like options, is that of `with_fewer_classes`."""
    return fit is not None and (fit.states, fit.structure.classes + 1) == (
        structure.states,
        structure.classes,
    )


def largest_first(model: LatentModel, last_beliefs: np.ndarray) -> LatentModel:
    sizes = Dynamics(model).joint(last_beliefs).sum(axis=(0, 2))
    return model.reorder_classes(np.argsort(-sizes, kind="stable"))


def class_warnings(fit: FittedModel, joint: np.ndarray, fewer: FittedModel | None) -> list[Finding]:
    """`joint` has the fit's beliefs, and `fewer` is the fit with one class less, if it is known."""
    if fit.structure.classes == 1:
        return []
    memberships = joint[table.last_visits(fit.visits)].sum(axis=2)
    if (sizes := memberships.sum(axis=0)).min() < _FEWEST_PATIENTS:
        number, cause = sizes.argmin(), f"it holds only {sizes.min():.1f} patients"
    elif fewer is not None and fewer.bic <= fit.bic:
        # What the likelihood would lose if the others took each class's place.
        kept = (1 - memberships).clip(1e-300) / (1 - memberships.mean(axis=0))
        number = np.log(kept).sum(axis=0).argmax()
        cause = f"BIC prefers the model without it, by {fit.bic - fewer.bic:,.1f}"
    else:
        return []
    return [
        Finding(
            "unsupported-class",
            f"The data do not support class {number + 1}: {cause}. Its rates may be noise, and so "
            f"may any advice that rests on them. Try --classes {fit.classes - 1}.",
            number=number + 1,
            patients=sizes[number],
        )
    ]
