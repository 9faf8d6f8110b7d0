"""The types that many modules share, with the axes of arrays by name."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

Scalar: TypeAlias = Float[Array, ""]
Truth: TypeAlias = Bool[Array, ""]
Step: TypeAlias = Int[Array, ""]
States: TypeAlias = Float[Array, " state"]
Row: TypeAlias = Float[Array, " column"]  # the states, and after them what else a run shows
Steps: TypeAlias = Int[Array, " step"]
Rows: TypeAlias = Float[Array, "step state"]
Numbers: TypeAlias = Any  # floats: in NumPy if they are concrete, and in JAX if they are traced
ByMember: TypeAlias = Shaped[np.ndarray, "member ..."]
Tree: TypeAlias = Any  # arrays in tuples and mappings, nested in any way
Function: TypeAlias = Callable[..., Tree]
