"""A scene as the data that the page's script plays."""

import array
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fusion_nodes.apps.report.content import (
    CONTEXT,
    CORRECTED,
    INPUT,
    OUTPUT,
    TRUTH,
    WITHHELD,
    Layer,
    ReportScene,
    Shape,
)
from fusion_nodes.apps.report.measures import LENGTHS
from fusion_nodes.files.spool import Spool
from fusion_nodes.progress import progress
from fusion_nodes.streams.stamps import seconds

_INPUT_COLOURS = ("#2f7fe0", "#e8850c", "#a25ddc", "#0fa3b1", "#b89b00", "#d4508f")
_COLOURS = {OUTPUT: "#17a65b", TRUTH: "", CONTEXT: "#8792a2", WITHHELD: "#17a65b55"}
"""Truth takes the text's colour."""


def playback(scene: ReportScene) -> dict[str, Any]:
    """Times are in seconds from the first frame, and lengths in metres."""
    frames = Spool(progress(_frames(scene), "writing", len(scene.stamps)))
    fixed = [{**each, "layer": n} for n, layer in enumerate(scene.layers) for each in layer.fixed]
    length = LENGTHS[scene.kind]
    return {
        "times": [time_of(scene, stamp) for stamp in scene.stamps],
        "captions": [scene.captions.get(stamp, "") for stamp in scene.stamps],
        "layers": legend(scene.layers),
        "frames": frames,
        "fixed": fixed,
        "bounds": _bounds((shape for frame in frames for shape in frame), fixed),
        "unit": [length.unit, length.scaled(1.0)],
        "errors": [
            [time_of(scene, stamp), name, _number(error), _number(bound), int(outside)]
            for stamp, name, error, bound, outside in scene.failures.dots
        ],
        "counts": {
            fault: [[time_of(scene, each.stamp), each.id, each.size] for each in moments]
            for fault, moments in scene.failures.counts.items()
        },
    }


def time_of(scene: ReportScene, stamp: int) -> float:
    return round(seconds(stamp - scene.stamps[0]), 4)


def legend(layers: list[Layer]) -> list[dict[str, Any]]:
    """A corrected layer has the colour of its sensor."""
    inputs = [layer.name for layer in layers if layer.role == INPUT]
    entries = []
    for layer in layers:
        name = layer.name.removesuffix(", corrected") if layer.role == CORRECTED else layer.name
        own = _INPUT_COLOURS[inputs.index(name) % len(_INPUT_COLOURS)] if name in inputs else ""
        colour = _COLOURS.get(layer.role, own)
        entries.append(
            {"name": layer.name, "role": layer.role, "colour": colour, "image": layer.image}
        )
    return entries


def _number(value: float) -> float | None:
    return float(f"{value:.6g}") if math.isfinite(value) else None


def _frames(scene: ReportScene) -> Iterator[list[Shape]]:
    for stamp in scene.stamps:
        layers = enumerate(layer.frames.get(stamp, []) for layer in scene.layers)
        yield [{**shape, "layer": number} for number, shapes in layers for shape in shapes]


def _bounds(moving: Iterable[Shape], fixed: list[Shape]) -> list[list[float]]:
    """Return the corners of a box around what is fixed, and all but the strays of what moves."""
    corners = [point for shape in fixed for path in shape.get("paths", ()) for point in path]
    corners += [shape["at"] for shape in fixed if "at" in shape]
    points, sizes = array.array("d"), array.array("d")
    for shape in (each for each in moving if "at" in each):
        for point in (shape["at"], *(point for path in shape.get("paths", ()) for point in path)):
            points.extend(point)
        narrowest = min((row[i] for i, row in enumerate(shape.get("region", ()))), default=0.0)
        sizes.append(max(*shape.get("outline", [0, 0])[:2], abs(narrowest) ** 0.5))
    if points:
        low, high = np.percentile(np.reshape(points, (-1, 3)), [0.5, 99.5], axis=0)
        margin = np.median(sizes)
        corners += [low - margin, high + margin]
    box = np.array(corners or [[-1.0] * 3, [1.0] * 3])
    return [box.min(axis=0).tolist(), box.max(axis=0).tolist()]
