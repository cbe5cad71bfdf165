"""Refuse a table's angles and times where only a wrong unit explains them."""

import math
from typing import TYPE_CHECKING

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.streams.stamps import SECOND

if TYPE_CHECKING:
    from fusion_nodes.files.tables import Table

_TWO_TURNS = 4 * math.pi
_LONGEST_PERIOD = 10 * SECOND
"""No sensor of moving things reports more rarely, while in milliseconds nearly all seem to."""


def check_radians(table: "Table", name: str, angles: Array) -> None:
    """Refuse angles that fill the range of degrees, unless as radians they follow the motion."""
    sizes = np.abs(np.nan_to_num(angles))
    beyond = sizes > _TWO_TURNS
    if not beyond.any() or beyond.mean() < 0.05 or sizes.max() > 360:
        return
    rows, steps, _ = _steps(table)
    along = np.cos(2 * (np.nan_to_num(angles[rows]) - np.angle(steps)))
    weights = np.abs(steps) * beyond[rows]
    if not along @ weights > 0.7 * weights.sum():
        cause = f"{name} is {angles[beyond][0]:g}, which looks like degrees"
        remedy = "convert it to radians within ±2π"
        raise table.error(f"{cause}; {remedy}", int(table.lines[beyond][0]))


def check_seconds(table: "Table", stamps: IntArray) -> None:
    """Refuse whole-number times far apart, unless as seconds they fit the stated velocities."""
    if (stamps % SECOND).any():
        return
    gaps = np.diff(np.unique(stamps[table.usable]))
    if len(gaps) < 2 or np.median(gaps) < _LONGEST_PERIOD:
        return
    if table.has("vx", "vy"):
        rows, steps, durations = _steps(table)
        speeds = np.hypot(*np.nan_to_num(table.vectors(["vx", "vy"], math.nan)[rows]).T)
        # In milliseconds, things would move a thousandth as far as their speeds say.
        if 0 < speeds @ durations < 30 * np.abs(steps).sum():
            return
    cause = f"time rises by {np.median(gaps) / SECOND:g} a frame, which looks like milliseconds"
    raise table.error(f"{cause}; convert it to seconds, or name the column 'time [s]'")


def _steps(table: "Table") -> tuple[IntArray, Array, Array]:
    """Return the rows whose track goes on, its step to the next as x + iy, and that step's time."""
    if not table.has("track_id", "x", "y"):
        return np.zeros(0, dtype=int), np.zeros(0), np.zeros(0)
    stamps, places = table.times(), table.vectors("xy", math.nan) @ [1, 1j]
    ids = np.unique(table.text("track_id", ""), return_inverse=True)[1]
    order = np.lexsort((stamps, ids))
    order = order[(table.usable & np.isfinite(places))[order]]
    same = np.diff(ids[order]) == 0
    return order[:-1][same], np.diff(places[order])[same], np.diff(stamps[order])[same] / SECOND
