"""Colour scales, which need no import of matplotlib."""

import numpy as np
from numpy.typing import ArrayLike

# Even samples of matplotlib's colour maps: two of ColorBrewer's, and inferno from 0.35 to 0.88.
_SAMPLES = {
    "YlGnBu": "ffffd9 edf8b1 c6e9b4 7ecdbb 40b5c4 1d90c0 225da8 243392 081d58",
    "Blues": "f7fbff deebf7 c6dbef 9dcae1 6aaed6 4191c6 2070b4 08509b 08306b",
    "warm": "7f1e6c 9a2865 b43359 cc4248 e15635 f06f20 f98c0a fcac11 f8cd37",
}


def shades(name: str, places: ArrayLike) -> np.ndarray:
    """Red, green and blue from 0 to 1, on a last axis, for places from 0 to 1."""
    samples = np.array([list(bytes.fromhex(each)) for each in _SAMPLES[name].split()]) / 255
    at, even = np.asarray(places, float), np.linspace(0, 1, len(samples))
    return np.stack([np.interp(at, even, channel) for channel in samples.T], axis=-1)
