"""Lay a scene's layers on one timeline of bounded size, for the page's player."""

import array
import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fusion_nodes.apps.report.content import (
    CONTEXT,
    INPUT,
    OUTPUT,
    TRUTH,
    WITHHELD,
    Layer,
    ReportScene,
    Shape,
)
from fusion_nodes.files.spool import Spool
from fusion_nodes.progress import progress
from fusion_nodes.streams.stamps import nanoseconds, seconds

MAX_FRAMES = 3_000
MAX_SHAPES = 100_000
MAX_ERRORS = 20_000

HOLD = nanoseconds(0.25)
"""How long an input stays in the picture."""
_INPUT_COLOURS = ("#2f7fe0", "#e8850c", "#a25ddc", "#0fa3b1", "#b89b00", "#d4508f")
_COLOURS = {OUTPUT: "#17a65b", TRUTH: "", CONTEXT: "#8792a2", WITHHELD: "#17a65b55"}
"""Truth takes the text's colour."""


def playback(scene: ReportScene) -> dict[str, Any]:
    """Return the scene with a frame at each output; `every` says how far it was thinned."""
    timed = [layer for layer in scene.layers if layer.frames]
    leading = [layer for layer in timed if layer.role == OUTPUT] or timed
    stamps = sorted({stamp for layer in leading for stamp in layer.frames} | set(scene.captions))
    load = sum(np.mean([len(shapes) for shapes in layer.frames.values()]) for layer in timed)
    every = thinning(len(stamps), float(load))
    stamps = stamps[::every] or [0]

    frames = Spool(progress(_frames(scene.layers, stamps), "writing", len(stamps)))
    fixed = [{**each, "layer": n} for n, layer in enumerate(scene.layers) for each in layer.fixed]
    errors = scene.errors[:: math.ceil(len(scene.errors) / MAX_ERRORS) or 1]
    return {
        "every": every * scene.every,
        "start": str(stamps[0]),
        "times": [round(seconds(stamp - stamps[0]), 4) for stamp in stamps],
        "captions": [scene.captions.get(stamp, "") for stamp in stamps],
        "layers": _legend(scene.layers),
        "frames": frames,
        "fixed": fixed,
        "bounds": _bounds((shape for frame in frames for shape in frame), fixed),
        "errors": [
            [round(seconds(stamp - stamps[0]), 3), round(error, 5), round(bound, 5), int(inside)]
            for stamp, error, bound, inside in errors
        ],
    }


def _frames(layers: list[Layer], stamps: list[int]) -> Iterator[list[Shape]]:
    times = [sorted(layer.frames) for layer in layers]
    for stamp in stamps:
        frame = []
        for number, (layer, own) in enumerate(zip(layers, times, strict=True)):
            latest = bisect_right(own, stamp) - 1
            if latest >= 0 and stamp - own[latest] <= HOLD:
                frame += [{**shape, "layer": number} for shape in layer.frames[own[latest]]]
        yield frame


def thinning(frames: int, shapes_per_frame: float) -> int:
    """Return n such that one frame in n fits the page."""
    return math.ceil(frames * max(1 / MAX_FRAMES, shapes_per_frame / MAX_SHAPES)) or 1


def _legend(layers: list[Layer]) -> list[dict[str, str]]:
    legend, inputs = [], 0
    for layer in layers:
        colour = _COLOURS.get(layer.role, _INPUT_COLOURS[inputs % len(_INPUT_COLOURS)])
        inputs += layer.role == INPUT
        legend.append({"name": layer.name, "role": layer.role, "colour": colour})
    return legend


def _bounds(moving: Iterable[Shape], fixed: list[Shape]) -> list[list[float]]:
    """Return the corners of a box around what is fixed, and all but the strays of what moves."""
    corners = [point for shape in fixed for path in shape.get("paths", ()) for point in path]
    corners += [shape["at"] for shape in fixed if "at" in shape]
    points, sizes = array.array("d"), array.array("d")
    for shape in (each for each in moving if "at" in each):
        for point in (shape["at"], *(point for path in shape.get("paths", ()) for point in path)):
            points.extend(point)
        sizes.append(max(shape.get("outline", [0, 0])[:2]))
    if points:
        low, high = np.percentile(np.reshape(points, (-1, 3)), [0.5, 99.5], axis=0)
        margin = np.median(sizes)
        corners += [low - margin, high + margin]
    box = np.array(corners or [[-1.0] * 3, [1.0] * 3])
    return [box.min(axis=0).tolist(), box.max(axis=0).tolist()]
