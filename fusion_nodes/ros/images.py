"""Pixels from `sensor_msgs/Image` and `CompressedImage`."""

import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.files.images import read_image
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.ros.common import Message, message_bytes
from fusion_nodes.ros.compressed_depth import decode_depth
from fusion_nodes.ros.ports import Decoder
from fusion_nodes.sensors.lens import MAX_PIXELS

IMAGE = "sensor_msgs/msg/Image"
COMPRESSED_IMAGE = "sensor_msgs/msg/CompressedImage"

_NAMED = re.compile(r"(mono|rgba?|bgra?|bayer_(?:rggb|bggr|gbrg|grbg))(8|16)")
_GENERIC = re.compile(r"(8U|8S|16U|16S|32S|32F|64F)C([134]?)")
_KINDS = {"U": "u", "S": "i", "F": "f"}
_LUMA_BYTE = {"yuv422": 1, "uyvy": 1, "yuv422_yuy2": 0, "yuyv": 0}
_LUMA_PLANE_FIRST = ("nv12", "nv21", "nv24")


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


def pixels_from_compressed(message: Message) -> Array:
    """Return what `pixels_from_image` would have given of the image before it was compressed.

    `image_transport` writes the format as "ENCODING; CODEC compressed ...", others as "jpeg".
    """
    form, data = message.format, message_bytes(message.data).tobytes()
    if "compressedDepth" in form and not data.startswith(b"\x89PNG"):
        return decode_depth(form, data)
    if re.search(r"h\.?26[45]|hevc|av1|vp[89]", form, re.IGNORECASE):
        raise InputError("the images are a video stream; republish them as raw, JPEG or PNG")
    pixels = read_image(io.BytesIO(data))
    mosaic = re.match(r"bayer_(rggb|bggr|gbrg|grbg)", form)
    if mosaic and pixels.ndim == 2 and pixels.dtype.kind == "u":
        return _demosaiced(pixels, mosaic[1])
    return pixels


PIXEL_DECODERS = {IMAGE: pixels_from_image, COMPRESSED_IMAGE: pixels_from_compressed}


def image_decoders(use: Callable[[Array], Any]) -> dict[str, Decoder]:
    """Return an input's decoders for every type of image; each hands the pixels to `use`."""

    def decoder(decode: Decoder) -> Decoder:
        return lambda message: use(decode(message))

    return {name: decoder(decode) for name, decode in PIXEL_DECODERS.items()}


def is_depth(message: Message) -> bool:
    """Say whether an image of either type has an encoding that REP 118 gives to depth."""
    form = message.format if hasattr(message, "format") else message.encoding
    return form.startswith(("16UC1", "32FC1")) or "compressedDepth" in form


def camera_info_topic(image_topic: str) -> str:
    """Return where `image_transport` puts the `CameraInfo` of an image, raw or compressed."""
    base = re.sub(r"/compressed(Depth)?$", "", image_topic)
    return "".join(base.rpartition("/")[:2]) + "camera_info"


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
