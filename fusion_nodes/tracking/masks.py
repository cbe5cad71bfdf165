"""Questions about masks, answered several times faster than by `any`, `all` and `flatnonzero`.

A step asks dozens of them, and with ten tracks NumPy's overhead is all that they cost.
"""

from typing import Any

import numpy as np

from fusion_nodes.geometry.arrays import IntArray


def some(mask: Any) -> bool:
    return bool(np.count_nonzero(mask))


def every(mask: Any) -> bool:
    return bool(np.count_nonzero(mask) == mask.size)


def rows_where(mask: Any) -> IntArray:
    """Return the indices at which a mask (n,) is true."""
    return mask.nonzero()[0]
