"""Tracks as the sources that are reported, with regions that reach all that cannot be ruled out."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusion_nodes.audiovisual.core.estimates import Source
from fusion_nodes.audiovisual.core.filter.motion import WIDE_OPEN
from fusion_nodes.audiovisual.core.filter.tracker import Tracker
from fusion_nodes.audiovisual.core.space import Space
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array
from fusion_nodes.streams.stamps import SECOND

_IDENTITY = np.eye(3)
_MOST_WIDENING = 5.0
_LASTING_BLOB = 0.6
"""This share of a blob's stated error is the same in every image, so no filter removes it."""
_TOGETHER = SECOND // 5
"""Cameras that have seen a track within this time of each other fix it together."""
_PARALLEL = 0.05
"""Radians. Rays that are more alike give too little of the range for their errors to move it."""
_LASTING_ECHO = 0.8
"""This share of `array_error` stays for as long as a talker does, as by the echo of a table."""


class Regions:
    """Describes a tracker's tracks, as they are now."""

    def __init__(self, tracker: Tracker) -> None:
        self._tracker, self._origins = tracker, tracker.origins()
        self._means, self._covariances = tracker.tracks.states()

    def source(self, row: int) -> Source:
        tracker, tracks = self._tracker, self._tracker.tracks
        mean, covariance = self._means[row], self._covariances[row]
        stamps = dict(zip(tracker.sensors, tracks.measured[row].tolist(), strict=False))
        newest = max(stamps.values())
        image = self._image(row)
        rivals = tracker.pairings.rivals(int(tracks.ids[row])) + ([] if image is None else [image])
        spread = covariance[:3, :3] + self._lasting(row)
        talks = not tracks.steady[row] and tracker.stamp - tracks.heard[row] < SECOND
        return Source(
            str(tracks.ids[row]),
            mean[:3],
            *reported_region(tracker.space, mean[:3], spread, self._origins[row], rivals),
            min(float(tracks.sounding[row]), 1.0) if talks else 0.0,
            {name: stamp for name, stamp in stamps.items() if newest - stamp <= SECOND},
            mean[3:6],
            covariance[3:6, 3:6],
        )

    def ignores(self, row: int) -> bool:
        """Say whether a track, or a mirror image that nothing rules out, is to be ignored."""
        space = self._tracker.space
        if not space.rig.ignore:
            return False
        mean, origin = self._means[row, :3], self._origins[row]
        region = reported_region(space, mean, self._covariances[row, :3, :3], origin)
        places = [mean] if (image := self._image(row)) is None else [mean, image]
        known = Source("", mean, *region).range_known
        return any(space.ignores(place, origin, known) for place in places)

    def _lasting(self, row: int) -> Array:
        """Return the covariance of the errors that a track's sensors repeat at every step."""
        tracker, tracks, place = self._tracker, self._tracker.tracks, self._means[row, :3]
        if not tracker.space.rig.calibration_error:
            return 0 * _IDENTITY
        if tracks.by_ear[row]:
            angle = _LASTING_ECHO * tracker.parameters.array_error
            return (angle * math.dist(place, self._origins[row])) ** 2 * _IDENTITY
        lately = tracks.measured[row] >= tracks.seen[row] - _TOGETHER
        cameras = np.flatnonzero(lately & (tracks.angles[row] > 0))
        if not len(cameras):
            return 0 * _IDENTITY
        names = list(tracker.sensors)
        offsets = place - np.array([tracker.space.origins[names[column]] for column in cameras])
        squares = (offsets * offsets).sum(axis=1) + 1e-12
        weights = 1 / (squares * (_LASTING_BLOB * tracks.angles[row, cameras]) ** 2)
        if len(cameras) == 1:
            return _IDENTITY / weights[0]
        # Each camera's error moves its own ray, so the crossing errs most where rays nearly agree.
        along = (offsets.T * (weights / squares)) @ offsets
        return np.linalg.inv((1 + _PARALLEL**2) * weights.sum() * _IDENTITY - along)

    def _image(self, row: int) -> Array | None:
        arrays = self._tracker.arrays_of(row)
        mirror = self._tracker.space.mirror(self._means[row, :3], arrays) if arrays else None
        return None if mirror is None else mirror[0]


def reported_region(
    space: Space, position: Array, covariance: Array, origin: Array, rivals: Sequence[Array] = ()
) -> tuple[Array, Array, Array]:
    """Return the covariance to report, the bearing's origin, and the bearing's covariance.

    The region gains what no averaging removes, and reaches to the places of `rivals`. With an open
    range it is really a cone, so it takes the cone's mean width.
    """
    for rival in rivals:
        covariance = covariance + np.outer(rival - position, rival - position) / 4
    floor = space.rig.calibration_error**2 + 1e-10 * sum(covariance.diagonal().tolist())
    covariance = 0.5 * (covariance + covariance.T) + floor * _IDENTITY
    offset = position - origin
    squared = float(offset.dot(offset)) + 1e-12
    across = _IDENTITY - offset[:, None] * (offset / squared)
    sideways = across.dot(covariance).dot(across)
    openness = float(offset.dot(covariance).dot(offset)) / squared**2
    if openness > WIDE_OPEN**2 and space.bounds is None:
        missing = max((3 * space.usual_range) ** 2 / squared - openness, 0.0)
        covariance, openness = covariance + missing * np.outer(offset, offset), openness + missing
    if openness > 0.01:
        covariance = covariance + min(openness, _MOST_WIDENING) * 0.5 * (sideways + sideways.T)
    return covariance, origin, sideways / squared


def with_bearing(source: Source, origin: Array) -> Source:
    """Return a source from a table, which holds no bearing, with the one seen from `origin`.

    This undoes the widening of `reported_region`.
    """
    source = replace(source, bearing_origin=origin)
    bearing, covariance = source.bearing, source.covariance / source.range**2
    across = _IDENTITY - np.outer(bearing, bearing)
    widening = 1 + min(float(bearing @ covariance @ bearing), _MOST_WIDENING)
    return replace(source, bearing_covariance=across @ covariance @ across / widening)


def is_ignored(space: Space, source: Source) -> bool:
    if not max(map(abs, source.position.tolist())) <= MAX_COORDINATE:
        return True
    return space.ignores(source.position, source.bearing_origin, source.range_known)
