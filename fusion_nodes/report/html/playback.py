"""Lay a scene's layers on one timeline of bounded size, for the page's player."""

import math
from bisect import bisect_right
from typing import Any

import numpy as np

from fusion_nodes.report.html.content import CONTEXT, INPUT, OUTPUT, TRUTH, Layer, Scene, Shape
from fusion_nodes.streams.stamps import nanoseconds, seconds

MAX_FRAMES = 3_000
MAX_SHAPES = 100_000
MAX_ERRORS = 20_000

HOLD = nanoseconds(0.25)
"""How long an input stays in the picture."""
_INPUT_COLOURS = ("#2f7fe0", "#e8850c", "#a25ddc", "#0fa3b1", "#b89b00", "#d4508f")
_COLOURS = {OUTPUT: "#17a65b", TRUTH: "", CONTEXT: "#8792a2"}  # Truth takes the text's colour.


def playback(scene: Scene) -> dict[str, Any]:
    """Return the scene with a frame at each output; `every` says how far it was thinned."""
    timed = [layer for layer in scene.layers if layer.frames]
    leading = [layer for layer in timed if layer.role == OUTPUT] or timed
    stamps = sorted({stamp for layer in leading for stamp in layer.frames} | set(scene.captions))
    load = sum(np.mean([len(shapes) for shapes in layer.frames.values()]) for layer in timed)
    every = thinning(len(stamps), float(load))
    stamps = stamps[::every] or [0]

    frames: list[list[Shape]] = [[] for _ in stamps]
    fixed: list[Shape] = []
    for number, layer in enumerate(scene.layers):
        fixed += [{**shape, "layer": number} for shape in layer.fixed]
        own = sorted(layer.frames)
        for frame, stamp in zip(frames, stamps, strict=True):
            latest = bisect_right(own, stamp) - 1
            if latest >= 0 and stamp - own[latest] <= HOLD:
                frame += [{**shape, "layer": number} for shape in layer.frames[own[latest]]]
    errors = scene.errors[:: math.ceil(len(scene.errors) / MAX_ERRORS) or 1]
    return {
        "every": every * scene.every,
        "start": str(stamps[0]),
        "times": [round(seconds(stamp - stamps[0]), 4) for stamp in stamps],
        "captions": [scene.captions.get(stamp, "") for stamp in stamps],
        "layers": _legend(scene.layers),
        "frames": frames,
        "fixed": fixed,
        "bounds": _bounds([shape for frame in frames for shape in frame], fixed),
        "errors": [
            [round(seconds(stamp - stamps[0]), 3), round(error, 5), round(bound, 5), int(inside)]
            for stamp, error, bound, inside in errors
        ],
    }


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


def _bounds(moving: list[Shape], fixed: list[Shape]) -> list[list[float]]:
    """Return the corners of a box around what is fixed, and all but the strays of what moves."""
    corners = [point for shape in fixed for path in shape.get("paths", ()) for point in path]
    corners += [shape["at"] for shape in fixed if "at" in shape]
    placed = [shape for shape in moving if "at" in shape]
    points = [shape["at"] for shape in placed]
    points += [point for shape in placed for path in shape.get("paths", ()) for point in path]
    if points:
        low, high = np.percentile(points, [0.5, 99.5], axis=0)
        margin = np.median([max(shape.get("outline", [0, 0])[:2]) for shape in placed])
        corners += [low - margin, high + margin]
    box = np.array(corners or [[-1.0] * 3, [1.0] * 3])
    return [box.min(axis=0).tolist(), box.max(axis=0).tolist()]
