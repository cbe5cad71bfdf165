"""A list of tracks as stacked arrays: what goes into the fuser, and what comes out."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray

STATE_NAMES = ("x", "y", "yaw", "half_length", "half_width", "vx", "vy", "yaw_rate")
X, Y, YAW, HALF_LENGTH, HALF_WIDTH, VX, VY, YAW_RATE = range(8)

# The flags of `EllipseTrack.msg`. With none set, exactly the first five values are given.
AXIS_UNKNOWN = 1
HEADING_KNOWN = 2
SIZE_UNKNOWN = 4
VELOCITY_KNOWN = 8
YAW_RATE_KNOWN = 16
Z_KNOWN = 32
HEIGHT_KNOWN = 64
SCORE_KNOWN = 128

POLAR = ("range", "bearing", "range_rate")
EDGES = ("left", "top", "right", "bottom")

MAX_TRACKS = 5_000
"""The longest list that is accepted from one sensor."""


class Contribution(NamedTuple):
    """One original measurement behind a track; `stamp` is in nanoseconds."""

    sensor: str
    id: str
    stamp: int


def text_array(texts: Sequence[str] | Array) -> Array:
    """Return texts as an array of Python strings, shape (n,)."""
    array = np.empty(len(texts), dtype=object)
    array[:] = texts
    return array


def position_variances(covariances: Array) -> Array:
    """Return var x + var y."""
    return covariances[:, 0, 0] + covariances[:, 1, 1]


@dataclass(eq=False)
class Tracks:
    """`n` tracks in one frame at one time, in SI units. Nothing is checked on construction.

    A value counts only if `flags` says that it is known. A variance of 0 means "not given", which
    the sensor's configured noise may replace; one of 1e12 or more means "not measured".
    """

    ids: Array
    """(n,) strings; empty for a detection that is not tracked."""
    mean: Array
    """(n, 8) in the order of `STATE_NAMES`; the velocity is along the frame's axes."""
    covariance: Array
    """(n, 8, 8)."""
    flags: IntArray
    """(n,)."""
    vertical: Array
    """(n, 2): z of the centre, and the full height."""
    vertical_variance: Array
    """(n, 2)."""
    score: Array
    """(n,) probability that the object exists."""
    labels: Array
    """(n,) strings; empty where not given."""
    sources: Sequence[tuple[Contribution, ...]] | None = None
    """The measurements behind each track, or None for a sensor's own tracks."""
    readings: Mapping[str, Array] = field(default_factory=dict)
    """Further columns (n,), NaN where not given: `POLAR` with their `var_`, or the `EDGES` of image
    boxes in pixels. Where they stand in for the position, x and y are NaN."""

    @classmethod
    def of(
        cls,
        mean: ArrayLike,
        covariance: ArrayLike | None = None,
        *,
        ids: Sequence[str] | Array | None = None,
        flags: ArrayLike | None = None,
        z: ArrayLike | None = None,
        z_variance: ArrayLike = 0.0,
        height: ArrayLike | None = None,
        height_variance: ArrayLike = 0.0,
        score: ArrayLike | None = None,
        labels: Sequence[str] | Array | None = None,
        sources: Sequence[tuple[Contribution, ...]] | None = None,
        readings: Mapping[str, ArrayLike] | None = None,
    ) -> "Tracks":
        """Build tracks from means (n, k) and covariances (n, k, k) or (k, k), k = 2, 5, 7 or 8.

        Without `flags`, all that is passed counts as known, except the heading.
        """
        given = np.asarray(mean, dtype=float)
        if given.ndim != 2 or given.shape[1] not in (2, 5, 7, 8):
            raise InputError(f"track means must have shape (n, 2, 5, 7 or 8), not {given.shape}")
        count, size = given.shape
        implied = {2: AXIS_UNKNOWN | SIZE_UNKNOWN, 5: 0, 7: VELOCITY_KNOWN}.get(
            size, VELOCITY_KNOWN | YAW_RATE_KNOWN
        )
        tracks = cls(
            np.full(count, "", dtype=object) if ids is None else text_array(ids),
            np.zeros((count, 8)),
            np.zeros((count, 8, 8)),
            np.zeros(count, dtype=int),
            np.zeros((count, 2)),
            np.zeros((count, 2)),
            np.zeros(count),
            np.full(count, "", dtype=object) if labels is None else text_array(labels),
            sources,
            {name: np.full(count, each, dtype=float) for name, each in (readings or {}).items()},
        )
        tracks.mean[:, :size] = given
        if covariance is not None:
            tracks.covariance[:, :size, :size] = covariance
        tracks.vertical_variance[:, 0] = z_variance
        tracks.vertical_variance[:, 1] = height_variance
        for values, column, flag in (
            (z, tracks.vertical[:, 0], Z_KNOWN),
            (height, tracks.vertical[:, 1], HEIGHT_KNOWN),
            (score, tracks.score, SCORE_KNOWN),
        ):
            if values is not None:
                column[:] = values
                implied |= flag
        tracks.flags[:] = implied if flags is None else flags
        return tracks

    @classmethod
    def empty(cls) -> "Tracks":
        return cls.of(np.zeros((0, 8)))

    def __len__(self) -> int:
        return len(self.mean)

    @property
    def places(self) -> Array:
        """x + iy."""
        return self.mean[:, :2].copy().view(complex)[:, 0]

    def has(self, flag: int) -> BoolArray:
        """Say for each track whether `flag` is set."""
        return (self.flags & flag) != 0

    def select(self, rows: Any) -> "Tracks":
        """Return the tracks at `rows`: indices, a mask or a slice."""
        rows, sources = np.arange(len(self.mean))[rows], self.sources
        if sources is not None:
            sources = [sources[row] for row in rows.tolist()]
        return Tracks(
            self.ids[rows],
            self.mean.take(rows, 0),
            self.covariance.take(rows, 0),
            self.flags[rows],
            self.vertical.take(rows, 0),
            self.vertical_variance.take(rows, 0),
            self.score[rows],
            self.labels[rows],
            sources,
            {name: values[rows] for name, values in self.readings.items()},
        )

    def reading(self, name: str) -> Array:
        return self.readings[name] if name in self.readings else np.full(len(self), np.nan)


_arrays = operator.attrgetter(*(each.name for each in fields(Tracks)[:-2]))


def joined(lists: Sequence[Tracks]) -> Tracks:
    """Return several lists as one."""
    if len(lists) == 1:
        return lists[0]
    result = Tracks(*map(np.concatenate, zip(*map(_arrays, lists), strict=True)))  # type: ignore[arg-type]
    if any(tracks.sources is not None for tracks in lists):
        result.sources = [row for t in lists for row in t.sources or [()] * len(t)]
    names = {name for tracks in lists for name in tracks.readings}
    result.readings = {name: np.concatenate([t.reading(name) for t in lists]) for name in names}
    return result
