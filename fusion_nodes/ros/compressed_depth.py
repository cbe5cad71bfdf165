"""Depth images as `compressed_depth_image_transport` packs them: PNG or RVL, after a header."""

import io
import struct

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.files.images import read_image
from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.sensors.lens import MAX_PIXELS

_HEADER = struct.Struct("<i2f")
"""A format number, then a and b of the quantisation: depth = a / (value - b)."""
_RVL_SIZE = struct.Struct("<2I")
_DAMAGED = "the compressed depth image is damaged"


def decode_depth(form: str, data: bytes) -> Array:
    """Return the image that was compressed: 16-bit steps, or 32-bit metres with NaN for none."""
    if len(data) < _HEADER.size + _RVL_SIZE.size:
        raise InputError(_DAMAGED)
    body = data[_HEADER.size :]
    values = _decode_rvl(body) if "rvl" in form else read_image(io.BytesIO(body))
    if values.dtype != np.uint16:
        raise InputError(_DAMAGED)
    if not form.startswith("32F"):
        return values
    _, a, b = _HEADER.unpack_from(data)
    with np.errstate(all="ignore"):
        return np.where(values > 0, a / (values - b), np.nan).astype(np.float32)


def _decode_rvl(data: bytes) -> Array:
    """Undo run-length, variable-length coding (Wilson, Fast Lossless Depth Image Compression).

    The numbers are a count of zeros, a count of other pixels, those pixels' zigzag-coded
    differences, and so on.
    """
    columns, rows = _RVL_SIZE.unpack_from(data)
    size = rows * columns
    if not 0 < size <= MAX_PIXELS:
        raise InputError(f"the image is empty, or has more than {MAX_PIXELS:,} pixels")
    numbers = _variable_length_numbers(data[_RVL_SIZE.size :][: 4 * size + 8])
    measured, is_difference = np.zeros(size, bool), np.zeros(len(numbers), bool)
    pixel = at = 0
    while pixel < size and at + 2 <= len(numbers):
        zeros, others = numbers[at : at + 2].tolist()
        measured[pixel + zeros : pixel + zeros + others] = True
        is_difference[at + 2 : at + 2 + others] = True
        pixel, at = pixel + zeros + others, at + 2 + others
    if pixel != size or at > len(numbers):
        raise InputError(_DAMAGED)
    zigzag = numbers[is_difference]
    image = np.zeros(size, np.uint16)
    image[measured] = np.cumsum((zigzag >> 1) ^ -(zigzag & 1))
    return image.reshape(rows, columns)


def _variable_length_numbers(data: bytes) -> IntArray:
    """Each nibble holds three bits, lowest first, and a fourth that says that more follow."""
    octets = np.frombuffer(data, np.uint8, len(data) // 4 * 4).reshape(-1, 4)[:, ::-1]
    nibbles = np.stack([octets >> 4, octets & 15], axis=-1).ravel()
    ends = np.flatnonzero(nibbles < 8)
    lengths = np.diff(ends, prepend=-1)
    numbers = np.zeros(len(ends), np.int64)
    for place in range(min(lengths.max(initial=0), 11)):
        longer = lengths > place
        numbers[longer] = numbers[longer] << 3 | nibbles[ends[longer] - place] & 7
    return numbers
