"""Folders of camera frames and video files, and the blobs in them."""

import contextlib
import heapq
import itertools
import re
import statistics
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np

from fusion_nodes.audiovisual.blob_detection import BlobFinder, BlobParameters
from fusion_nodes.audiovisual.core.measurements import Blobs
from fusion_nodes.audiovisual.front_ends.faces import opencv
from fusion_nodes.errors import InputError
from fusion_nodes.files.images import read_image
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.sensors.rig import Rig
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import MAX_STAMP, SECOND, nanoseconds

_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm")
_LAST_NUMBER = re.compile(r"([0-9]+(?:\.[0-9]+)?)[^0-9]*$")
_UNIX_DIGITS = {18: 1, 15: 1000, 12: 1_000_000}
"""Nanoseconds in the unit of a Unix time that has at least so many digits."""
_LEAST_STEP = 15
"""Milliseconds between frames. Numbers that step by less count frames."""
_USUAL_RATE = 25.0
_SAMPLED_FRAMES = 20

_Frame = tuple[int, str, Callable[[], Array]]
"""A stamp, a name for messages, and how to read the image."""


def camera_paths(rig: Rig, arguments: Sequence[str]) -> dict[str, Path]:
    """Return each camera's folder or file, from arguments of the form `CAMERA=PATH`."""
    paths: dict[str, Path] = {}
    for argument in arguments:
        name, equals, path = argument.partition("=")
        if not equals or name not in rig.cameras or name in paths:
            known = ", ".join(rig.cameras) or "none"
            raise InputError(f"{argument}: give CAMERA=PATH once per camera; the rig has {known}")
        paths[name] = Path(path)
    return dict(sorted(paths.items()))


def frame_stamps(
    folders: Mapping[str, Path], frame_rate: float | None = None
) -> dict[str, list[tuple[int, Path]]]:
    """Return each folder's images in order, stamped by the last number in each name.

    Frame counts start from the lowest in any folder. docs/front_ends.md has the rules.
    """
    if frame_rate is not None and not 1e-3 <= frame_rate <= 1e5:
        raise InputError("the frame rate must be a positive number of frames per second")
    numbers = {name: _numbers(folder) for name, folder in folders.items()}
    units = {name: _unit(list(own.values()), frame_rate) for name, own in numbers.items()}
    counts = (Decimal(n) for name in folders if not units[name] for n in numbers[name].values())
    first, period = min(counts, default=0), SECOND / Decimal(frame_rate or _USUAL_RATE)
    frames = {}
    for name, own in numbers.items():
        start, unit = (0, Decimal(units[name])) if units[name] else (first, period)
        stamps = [round((Decimal(number) - start) * unit) for number in own.values()]
        if len(set(stamps)) < len(stamps) or max(stamps) > MAX_STAMP:
            cause = "each name must end in a frame number or time of its own"
            raise InputError(f"{folders[name]}: {cause}")
        frames[name] = sorted(zip(stamps, own, strict=True))
    return frames


def _numbers(folder: Path) -> dict[Path, str]:
    try:
        paths = [p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "."]
    except (OSError, ValueError) as error:
        raise InputError(f"{folder}: not a folder of images; give a video as --video") from error
    if not paths:
        raise InputError(f"{folder}: holds no PNG, JPEG, BMP, TIFF or PGM images")
    numbers = {}
    for path in paths:
        if (found := _LAST_NUMBER.search(path.stem)) is None:
            raise InputError(f"{path}: the name holds no frame number or time")
        numbers[path] = found[1]
    return numbers


def _unit(numbers: list[str], frame_rate: float | None) -> int:
    """Return the nanoseconds for which 1 stands in these names, or 0 if they count frames."""
    if any("." in number for number in numbers):
        return SECOND
    values = sorted(map(int, numbers))
    for digits, unit in _UNIX_DIGITS.items():
        if len(str(values[0])) >= digits:
            return unit
    step = statistics.median([b - a for a, b in itertools.pairwise(values)] or [1])
    units = (unit for unit in _UNIX_DIGITS.values() if step * unit >= _LEAST_STEP * 1_000_000)
    return 0 if frame_rate else next(units, 0)


def blobs_from_images(
    rig: Rig,
    images: Sequence[str],
    parameters: BlobParameters | None = None,
    frame_rate: float | None = None,
    rejections: Rejections | None = None,
) -> Iterator[tuple[int, Blobs]]:
    """Yield the blobs of every frame in order of time. Each of `images` is `CAMERA=FOLDER`."""
    folders, streams = camera_paths(rig, images), []
    for name, stamped in frame_stamps(folders, frame_rate).items():
        finder = BlobFinder(parameters, name)
        for _, path in stamped[:: -(-len(stamped) // _SAMPLED_FRAMES)]:
            with contextlib.suppress(InputError):
                if (image := read_image(path)).dtype != np.uint16:
                    break
                finder.note_depth(image)
        frames = [(stamp, path.name, partial(read_image, path)) for stamp, path in stamped]
        streams.append(_blobs(rig, finder, folders[name], frames, rejections))
    return heapq.merge(*streams, key=lambda item: item[0])


def blobs_from_videos(
    rig: Rig,
    videos: Sequence[str],
    parameters: BlobParameters | None = None,
    rejections: Rejections | None = None,
) -> Iterator[tuple[int, Blobs]]:
    """As `blobs_from_images`, for `CAMERA=FILE`. A video's time counts from its start."""
    streams = [
        _blobs(rig, BlobFinder(parameters, name), path, _video_frames(path, rejections), rejections)
        for name, path in camera_paths(rig, videos).items()
    ]
    return heapq.merge(*streams, key=lambda item: item[0])


def _video_frames(path: Path, rejections: Rejections | None) -> Iterator[_Frame]:
    cv2 = opencv("reading video")
    # OpenCV would take other text for a camera, a pipeline or an address.
    if not path.is_file():
        raise InputError(f"{path}: no such video file")
    video, count, stamp = cv2.VideoCapture(str(path.resolve())), 0, -1
    try:
        while (image := video.read()[1]) is not None:
            stated = nanoseconds(round(video.get(cv2.CAP_PROP_POS_MSEC) / 1000, 6))
            period = nanoseconds(1 / (video.get(cv2.CAP_PROP_FPS) or _USUAL_RATE))
            stamp, count = stated if stated > stamp else stamp + period, count + 1
            yield stamp, f"frame {count}", image[..., ::-1].view
        if not count:
            raise InputError(f"{path}: not a video that OpenCV can read; save it as MP4")
        if rejections is not None and count < 0.9 * video.get(cv2.CAP_PROP_FRAME_COUNT):
            rejections.add(str(path), "the video is cut short; what could be read was used")
    finally:
        video.release()


def _blobs(
    rig: Rig,
    finder: BlobFinder,
    source: Path,
    frames: Iterable[_Frame],
    rejections: Rejections | None,
) -> Iterator[tuple[int, Blobs]]:
    name, camera = finder.camera, rig.cameras[finder.camera]
    width, height = camera.detector_size or camera.lens.size
    first_fault, used = "", 0
    for stamp, label, read in frames:
        try:
            image = read()
            if image.shape[:2] != (height, width):
                raise InputError(f"the image is not {width} × {height}, as the rig says of {name}")
            blobs = finder.find(image)
        except InputError as error:
            if rejections is not None:
                rejections.add(str(source), str(error), detail=label)
            first_fault = first_fault or f"{source}: {label}: {error}"
        else:
            used += 1
            yield stamp, blobs
    if not used:
        raise InputError(first_fault)
