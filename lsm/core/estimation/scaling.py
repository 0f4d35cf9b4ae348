"""A change of coordinates for a model that is too large for a dense one."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from lsm.core.arrays import AnyArray, full_precision, namespace
from lsm.core.parameters import Vector


class BlockScaling(eqx.Module):
    """A matrix that is diagonal, but for small blocks that do not overlap."""

    diagonal: Float[AnyArray, " parameters"]
    places: tuple[Int[AnyArray, "_blocks _size"], ...]
    blocks: tuple[Float[AnyArray, "_blocks _size _size"], ...]

    @full_precision
    def __matmul__(self, vector: Vector) -> Vector:
        xp, found = namespace(self, vector), self.diagonal * vector
        for places, blocks in zip(self.places, self.blocks, strict=True):
            own = (blocks * xp.asarray(vector)[places][:, None]).sum(axis=2)
            if xp is np:
                found[places] = own
            else:
                found = found.at[places].set(own)
        return found

    @property
    def T(self) -> Self:
        return replace(self, blocks=tuple(each.mT for each in self.blocks))
