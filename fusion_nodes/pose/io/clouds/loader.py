"""The call into `trimesh`, which only pip has and which is slow to import.

Its version 5 does not import on NumPy 1.21.
"""

import io
import warnings
from typing import Any

import numpy as np

from fusion_nodes.errors import InputError, needs_package


def load(kind: str, data: bytes) -> Any:
    """Return what the loader for a format finds, with nothing merged, repaired or dropped."""
    with needs_package("reading PLY and STL", "'trimesh<5'"):
        from trimesh.exchange.load import mesh_loaders

    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # Before version 2.3, NumPy only warns of text that is no number, and stops there.
            warnings.filterwarnings("error", "string or file could not be read")
            return mesh_loaders[kind](io.BytesIO(data), skip_materials=True)
    except Exception as error:  # trimesh has no type of its own for a bad file.
        raise InputError(f"is not valid {kind.upper()}: {error!s:.200}") from error
