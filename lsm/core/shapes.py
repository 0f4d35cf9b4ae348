"""The commonest shapes of the decisions' arrays. Within one call, each name is one length."""

from typing import TypeAlias

from jaxtyping import Float

from lsm.core.arrays import AnyArray

Scalar: TypeAlias = Float[AnyArray, ""]
PerVisit: TypeAlias = Float[AnyArray, " visits"]
PerEquation: TypeAlias = Float[AnyArray, " equations"]
Parameters: TypeAlias = Float[AnyArray, " parameters"]
Probabilities: TypeAlias = Float[AnyArray, "visits treatments"]
Beliefs: TypeAlias = Float[AnyArray, "visits states"]
