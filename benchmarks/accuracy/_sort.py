"""A peer for KITTI's HOTA: SORT (Bewley et al., 2016) on the camera's boxes, with fixed gains."""

import csv
import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.tracking.assignment import assign_within
from fusion_nodes.tracks.core.output import box_columns

_EDGES = ("left", "top", "right", "bottom")
_MIN_OVERLAP, _MEMORY, _GAIN = 0.1, 1.0, 0.5


@dataclass
class _Track:
    id: int
    label: str
    time: float
    box: Array
    rate: Array


def _overlaps(a: Array, b: Array) -> Array:
    """Return the intersection over union (n, m) of boxes (n, 4) and (m, 4)."""
    sides = np.minimum(a[:, None, 2:], b[:, 2:]) - np.maximum(a[:, None, :2], b[:, :2])
    shared = sides.clip(0).prod(axis=2)
    first, second = ((each[:, 2:] - each[:, :2]).clip(1).prod(axis=1) for each in (a, b))
    return shared / (first[:, None] + second - shared)


def sort(boxes: Path, output: Path) -> Path:
    """Give ids to a table of image boxes, and write them as `fuse-tracks` would."""
    tracks: list[_Track] = []
    ids, lines = itertools.count(1), [["time", "track_id", "label", *box_columns("camera")]]
    rows = (row for row in csv.DictReader(boxes.read_text().splitlines()) if row["left"])
    frames = sorted(rows, key=lambda row: (float(row["time"]), row["label"]))
    for (text, label), group in itertools.groupby(frames, lambda row: (row["time"], row["label"])):
        time, seen = float(text), np.array([[row[e] for e in _EDGES] for row in group], float)
        tracks = [track for track in tracks if time - track.time <= _MEMORY]
        own = [track for track in tracks if track.label == label]
        predicted = np.reshape([t.box + (time - t.time) * t.rate for t in own], (-1, 4))
        pairs = assign_within(1 - _overlaps(seen, predicted), 1 - _MIN_OVERLAP)
        owners = {row: own[column] for row, column in zip(*pairs, strict=True)}
        for row, box in enumerate(seen):
            if track := owners.get(row):
                track.rate += _GAIN * ((box - track.box) / (time - track.time) - track.rate)
                track.time, track.box = time, box
            else:
                tracks.append(track := _Track(next(ids), label, time, box, np.zeros(4)))
            lines.append([text, str(track.id), label, *map(str, box)])
    output.write_text("\n".join(map(",".join, lines)))
    return output
