"""Pixels and blobs from `sensor_msgs/Image`."""

import re

import numpy as np

from fusion_nodes.audiovisual.blob_detection import MAX_PIXELS, BlobParameters, detect_blobs
from fusion_nodes.audiovisual.measurements import Blobs
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.messages.common import Message, message_bytes

IMAGE = "sensor_msgs/msg/Image"

_NAMED = re.compile(r"(mono|rgba?|bgra?|bayer_(?:rggb|bggr|gbrg|grbg))(8|16)")
_GENERIC = re.compile(r"(8U|8S|16U|16S|32S|32F|64F)C([134]?)")
_KINDS = {"U": "u", "S": "i", "F": "f"}
_LUMA_BYTE = {"yuv422": 1, "uyvy": 1, "yuv422_yuy2": 0, "yuyv": 0}
_LUMA_PLANE_FIRST = ("nv12", "nv21", "nv24")


def blobs_from_image(message: Message, parameters: BlobParameters, camera: str = "") -> Blobs:
    """Return the blobs in an `Image`, or raise `InputError`."""
    return detect_blobs(pixels_from_image(message), parameters, camera)


def pixels_from_image(message: Message) -> Array:
    """Return grey (rows, columns) or RGB (rows, columns, 3) pixels. YUV gives only its grey."""
    encoding = message.encoding
    if found := _NAMED.fullmatch(encoding):
        layout, element = found[1], f"u{int(found[2]) // 8}"
        if layout.startswith("bayer"):
            return _demosaiced(_elements(message, element, 1)[..., 0], layout[-4:])
        pixels = _elements(message, element, 1 if layout == "mono" else len(layout))
    elif found := _GENERIC.fullmatch(encoding):
        layout, element = "bgr", f"{_KINDS[found[1][-1]]}{int(found[1][:-1]) // 8}"
        pixels = _elements(message, element, int(found[2] or 1))
    elif encoding in _LUMA_BYTE:
        return _elements(message, "u1", 2)[..., _LUMA_BYTE[encoding]]
    elif encoding in _LUMA_PLANE_FIRST:
        return _elements(message, "u1", 1)[..., 0]
    else:
        raise InputError(
            "the image's encoding is unknown; publish mono8, mono16, rgb8, bgr8, Bayer or YUV"
        )
    if pixels.shape[2] == 1:
        return pixels[..., 0]
    return pixels[..., 2::-1] if layout.startswith("bgr") else pixels[..., :3]


def _elements(message: Message, element: str, channels: int) -> Array:
    """Return a view (rows, columns, channels) of the data, without the padding of its rows."""
    rows, columns, step = int(message.height), int(message.width), int(message.step)
    if not 0 < rows * columns <= MAX_PIXELS:
        raise InputError(f"the image is empty, or has more than {MAX_PIXELS:,} pixels")
    kind = np.dtype((">" if message.is_bigendian else "<") + element)
    data, pixel = message_bytes(message.data), channels * kind.itemsize
    step = step or columns * pixel
    if step < columns * pixel or len(data) < rows * step:
        raise InputError("the image's data is shorter than its size, step and encoding say")
    return np.ndarray((rows, columns, channels), kind, data, strides=(step, pixel, kind.itemsize))


def _demosaiced(mosaic: Array, pattern: str) -> Array:
    """Fill in each colour from its neighbours, evenly, so that no blob's centre moves."""
    from scipy import ndimage

    colours = np.zeros((3, *mosaic.shape), np.float32)
    for place, letter in enumerate(pattern):
        cells = slice(place // 2, None, 2), slice(place % 2, None, 2)
        colours["rgb".index(letter)][cells] = mosaic[cells] * (0.5 if letter == "g" else 1.0)
    colours /= np.iinfo(mosaic.dtype).max
    for axis in (1, 2):
        ndimage.correlate1d(colours, [0.5, 1.0, 0.5], axis, colours, mode="mirror")
    return np.moveaxis(colours, 0, -1)
