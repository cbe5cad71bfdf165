"""Decode image files, on disk or inside a message."""

import warnings
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fusion_nodes.errors import InputError, needs_package
from fusion_nodes.files.replacing import note_input
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.sensors.lens import MAX_PIXELS

_FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "PPM")


def read_image(source: Path | BinaryIO) -> Array:
    """Return a grey (rows, columns) or RGB (rows, columns, 3) image."""
    if isinstance(source, Path):
        note_input(source)
    with needs_package("reading images", "pillow"):
        from PIL import Image
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with Image.open(source, formats=_FORMATS) as image:
                if image.width * image.height > MAX_PIXELS:
                    raise Image.DecompressionBombError
                image.load()  # Older NumPy hides an error that comes while it converts.
                if image.mode.startswith("I"):
                    return np.clip(np.asarray(image), 0, 65535).astype(np.uint16)
                return np.asarray(image if image.mode in ("L", "F") else image.convert("RGB"))
    except Image.DecompressionBombError as error:
        raise InputError(f"the image has more than {MAX_PIXELS:,} pixels; scale it down") from error
    except Exception as error:  # Each of Pillow's decoders fails in a way of its own.
        raise InputError("the image is damaged, or not PNG, JPEG, BMP, TIFF or PGM") from error
