"""The sizes of padded arrays. Data sets with equal sizes share compiled code."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Shaped

Sizes = Mapping[str, int]  # Of any of: visits, steps, width, groups, lanes, spans.


def pad(
    values: Shaped[np.ndarray, "rows *each"], size: int, fill: Any = 0
) -> Shaped[np.ndarray, "padded *each"]:
    tail = np.full((size - len(values), *values.shape[1:]), fill, values.dtype)
    return np.concatenate([values, tail])


def bucket(size: int | np.integer, fraction: int = 4) -> int:
    """Round up by at most a quarter, or another `fraction` that is a power of two."""
    unit = 1 << max(int(size).bit_length() - fraction.bit_length(), 0)
    return -(-int(size) // unit) * unit


class Padding:
    """Chooses the sizes of panels' arrays, and keeps a list of what each panel asked for."""

    def __init__(self, sizes: Sizes | None = None) -> None:
        self.sizes = sizes or {}
        self.needs: dict[str, list[int]] = defaultdict(list)

    def exactly(self, name: str, wanted: int) -> int:
        """The given size, or else the one that is wanted."""
        self.needs[name].append(wanted)
        return self.sizes.get(name, wanted)

    def at_least(self, name: str, needed: int) -> int:
        """The given size if it is enough, or else a bucket."""
        self.needs[name].append(needed)
        return self.sizes[name] if self.sizes.get(name, 0) >= needed else bucket(needed)

    def visits(self, count: int) -> int:
        """The length of per-visit arrays. The last row is always padding."""
        return self.at_least("visits", count + 1)


def padded_size(visits: Any) -> int:
    """The length of the per-visit arrays of some `lsm.Visits`."""
    return Padding(visits.sizes).visits(len(visits))


def one_history(visits: int) -> dict[str, int]:
    """Sizes that a patient's growing history keeps for long: 128 visits, then twice that."""
    size = max(128, 1 << visits.bit_length())
    return {"visits": size, "steps": size, "lanes": 1, "groups": size, "width": 1}
