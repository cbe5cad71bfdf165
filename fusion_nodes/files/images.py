"""Folders of camera frames, and the blobs in them."""

import heapq
import re
import warnings
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np

from fusion_nodes.audiovisual.blob_detection import MAX_PIXELS, BlobParameters, detect_blobs
from fusion_nodes.audiovisual.measurements import Blobs
from fusion_nodes.audiovisual.rig import Rig
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import MAX_STAMP, SECOND, nanoseconds

_FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "PPM")
_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm")
_LAST_NUMBER = re.compile(r"([0-9]+(?:\.[0-9]+)?)[^0-9]*$")
_NANOSECOND_DIGITS = 18


def read_image(path: Path) -> Array:
    """Return a grey (rows, columns) or RGB (rows, columns, 3) image."""
    try:
        from PIL import Image
    except ImportError as error:
        raise InputError("reading images needs `pip install pillow`") from error
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with Image.open(path, formats=_FORMATS) as image:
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


def frame_stamps(folder: Path, frame_rate: float) -> list[tuple[int, Path]]:
    """Return a folder's images in order, stamped by the last number in each name.

    A number with a decimal point is seconds, and one of 18 or more digits nanoseconds. Any other
    counts frames, from the lowest, at `frame_rate`.
    """
    if not 1e-3 <= frame_rate <= 1e5:
        raise InputError("the frame rate must be a positive number of frames per second")
    try:
        paths = [p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "."]
    except (OSError, ValueError) as error:
        raise InputError(
            f"{folder}: not a folder of images; unpack a video with `ffmpeg -i VIDEO DIR/%06d.png`"
        ) from error
    if not paths:
        raise InputError(f"{folder}: holds no PNG, JPEG, BMP, TIFF or PGM images")
    numbers = []
    for path in paths:
        found = _LAST_NUMBER.search(path.stem)
        if found is None:
            raise InputError(f"{path}: the name holds no frame number or time")
        numbers.append(found[1])
    if any("." in number for number in numbers):
        stamps = [int(Decimal(number) * SECOND) for number in numbers]
    elif all(len(number.lstrip("0")) >= _NANOSECOND_DIGITS for number in numbers):
        stamps = [int(number) for number in numbers]
    else:
        first = min(map(int, numbers))
        stamps = [nanoseconds((int(number) - first) / frame_rate) for number in numbers]
    if len(set(stamps)) < len(stamps) or max(stamps) > MAX_STAMP:
        raise InputError(f"{folder}: each name must end in a frame number or time of its own")
    return sorted(zip(stamps, paths, strict=True))


def blobs_from_images(
    rig: Rig,
    images: Sequence[str],
    parameters: BlobParameters | None = None,
    frame_rate: float = 25.0,
    rejections: Rejections | None = None,
) -> Iterator[tuple[int, Blobs]]:
    """Yield the blobs of every frame in order of time. Each of `images` is `CAMERA=FOLDER`."""
    counted = Rejections() if rejections is None else rejections
    folders = {}
    for argument in images:
        name, equals, folder = argument.partition("=")
        if not equals or name not in rig.cameras or name in folders:
            known = ", ".join(rig.cameras) or "none"
            raise InputError(f"{argument}: give CAMERA=FOLDER once per camera; the rig has {known}")
        folders[name] = frame_stamps(Path(folder), frame_rate)
    streams = [_blobs(rig, name, folders[name], parameters, counted) for name in sorted(folders)]
    return heapq.merge(*streams, key=lambda item: item[0])


def _blobs(
    rig: Rig,
    name: str,
    frames: list[tuple[int, Path]],
    parameters: BlobParameters | None,
    rejections: Rejections,
) -> Iterator[tuple[int, Blobs]]:
    camera = rig.cameras[name]
    width, height = camera.detector_size or camera.lens.size
    first_fault, used = "", 0
    for stamp, path in frames:
        try:
            image = read_image(path)
            if image.shape[:2] != (height, width):
                raise InputError(f"the image is not {width} × {height}, as the rig says of {name}")
            blobs = detect_blobs(image, parameters, name)
        except InputError as error:
            rejections.add(str(path.parent), str(error), detail=path.name)
            first_fault = first_fault or f"{path}: {error}"
        else:
            used += 1
            yield stamp, blobs
    if not used:
        raise InputError(first_fault)
