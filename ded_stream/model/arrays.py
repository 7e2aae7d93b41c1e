"""Short names for array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
Column = NDArray[np.uint32]


def read_only(array: Array) -> Array:
    """A view that cannot be written. Kernels take these, so that one compilation serves all."""
    if array.flags.writeable:
        array = array.view()
        array.flags.writeable = False
    return array
