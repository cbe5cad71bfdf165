"""Names for the NumPy array types in signatures."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# The element types are left open: NumPy's stubs widen them differently in every release.
Array = NDArray[Any]
"""Floats."""
IntArray = NDArray[Any]
"""Integers, mostly indices."""
BoolArray = NDArray[np.bool_]

MAX_COORDINATE = 1e9
"""Metres. A larger coordinate is refused as invalid."""
