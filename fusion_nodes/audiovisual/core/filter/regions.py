"""Tracks as the sources that are reported, with regions that reach all that cannot be ruled out."""

from dataclasses import replace

import numpy as np

from fusion_nodes.audiovisual.core.estimates import Source
from fusion_nodes.audiovisual.core.filter.motion import WIDE_OPEN
from fusion_nodes.audiovisual.core.filter.tracker import Tracker
from fusion_nodes.audiovisual.core.filter.tracks import Track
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
    """Describes a tracker's tracks, as they are now.

    Unless it `is_filtered` nothing has been averaged, so stated errors hold their lasting share.
    """

    def __init__(self, tracker: Tracker, is_filtered: bool) -> None:
        self._tracker, self._origins, self._is_filtered = tracker, tracker.origins(), is_filtered
        self._means, self._covariances = tracker.states.moments()

    def sources(self, rows: list[int]) -> list[Source]:
        tracker, tracks = self._tracker, [self._tracker.tracks[row] for row in rows]
        means, covariances = self._means.take(rows, axis=0), self._covariances.take(rows, axis=0)
        places, origins, spreads = means[:, :3], self._origins[rows], covariances[:, :3, :3]
        if self._is_filtered and tracker.space.rig.calibration_error and rows:
            spreads += self._lasting(tracks, places)
        rivals = tracker.pairings.rivals()
        for track, place, spread in zip(tracks, places, spreads, strict=True):
            # The region reaches to every other place where the source may be.
            for rival in rivals.get(track.id, []) + self._images(track, place):
                spread += np.outer(rival - place, rival - place) / 4
        spreads, bearings = reported_regions(tracker.space, places, spreads, origins)
        sources = []
        for row, track in enumerate(tracks):
            talks = not track.steady and tracker.stamp - track.heard < SECOND
            since = max(track.measured.values()) - SECOND
            sources.append(
                Source(
                    str(track.id),
                    places[row],
                    spreads[row],
                    origins[row],
                    bearings[row],
                    min(track.sounding, 1.0) if talks else 0.0,
                    {name: stamp for name, stamp in track.measured.items() if stamp >= since},
                    means[row, 3:6] if self._is_filtered else None,
                    covariances[row, 3:6, 3:6] if self._is_filtered else None,
                )
            )
        return sources

    def ignores(self, row: int) -> bool:
        """Say whether a track, or a mirror image that nothing rules out, is to be ignored."""
        space, track = self._tracker.space, self._tracker.tracks[row]
        if not space.rig.ignore:
            return False
        mean, origin = self._means[row, :3], self._origins[row]
        region = reported_region(space, mean, self._covariances[row, :3, :3], origin)
        known = Source("", mean, *region).range_known
        return any(space.ignores(own, origin, known) for own in [mean, *self._images(track, mean)])

    def _lasting(self, tracks: list[Track], places: Array) -> Array:
        """Return the covariances of the errors that the tracks' sensors repeat at every step."""
        space, echo = self._tracker.space, _LASTING_ECHO * self._tracker.parameters.array_error
        precisions, crossed = [], []
        for track in tracks:
            angles = {
                name: _LASTING_BLOB * angle
                for name, angle in track.angles.items()
                if track.measured[name] >= track.seen - _TOGETHER
            }
            angles = {track.anchor: max(echo, 1e-6)} if track.by_ear or not angles else angles
            precisions.append([angles.get(name, np.inf) ** -2 for name in space.origins])
            crossed.append([len(angles) > 1])
        offsets = places[:, None] - space.sensor_places
        squares = (offsets * offsets).sum(axis=2) + 1e-12
        weights = precisions / squares
        totals = weights.sum(axis=1)[:, None, None]
        if not any(map(any, crossed)):
            return _IDENTITY / totals
        # Each camera's error moves its own ray, so the crossing errs most where rays nearly agree.
        along = (offsets.swapaxes(1, 2) * (crossed * weights / squares)[:, None]) @ offsets
        return np.linalg.inv(totals * ((1 + _PARALLEL**2) * _IDENTITY) - along)

    def _images(self, track: Track, place: Array) -> list[Array]:
        mirror = self._tracker.space.mirror(place, track.arrays())
        return [mirror[0]] if mirror else []


def reported_regions(
    space: Space, positions: Array, covariances: Array, origins: Array
) -> tuple[Array, Array]:
    """Return the covariances (k, 3, 3) to report, and those of the bearings from `origins`.

    A region gains what no averaging removes. With an open range it is really a cone, so it takes
    the cone's mean width.
    """
    floors = space.rig.calibration_error**2 + 1e-10 * np.einsum("kii->k", covariances)
    covariances = covariances + floors[:, None, None] * _IDENTITY
    offsets = (positions - origins)[:, None]
    squares = offsets @ offsets.swapaxes(1, 2) + 1e-12
    along = offsets.swapaxes(1, 2) * offsets
    across = _IDENTITY - along / squares
    sideways = across @ covariances @ across
    openness = offsets @ covariances @ offsets.swapaxes(1, 2) / (squares * squares)
    if openness.max(initial=0) > 0.01:
        if space.bounds is None:
            missing = np.maximum((3 * space.usual_range) ** 2 / squares - openness, 0.0)
            missing *= openness > WIDE_OPEN**2
            covariances, openness = covariances + missing * along, openness + missing
        covariances += np.minimum(openness, _MOST_WIDENING) * (openness > 0.01) * sideways
    return 0.5 * (covariances + covariances.swapaxes(1, 2)), sideways / squares


def reported_region(
    space: Space, position: Array, covariance: Array, origin: Array
) -> tuple[Array, Array, Array]:
    """The same for one source: return its covariance, and its bearing's origin and covariance."""
    spreads, bearings = reported_regions(space, position[None], covariance[None], origin[None])
    return spreads[0], origin, bearings[0]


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
