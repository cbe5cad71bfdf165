"""One source that is being followed, and how measurements update it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fusion_nodes.audiovisual.motion import Gaussian, Motion, View
from fusion_nodes.audiovisual.observations import Peak, Sighting
from fusion_nodes.audiovisual.settings import LocaliserParameters
from fusion_nodes.audiovisual.solver import Fix
from fusion_nodes.audiovisual.space import Space
from fusion_nodes.audiovisual.speaker import Voice
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.streams.stamps import SECOND

RECENT = SECOND // 4
"""Sensors that measured a source within this time count as seeing it together."""

_MAX_SLOTS = 12
_LARGE_STEP = 0.1
"""An update that moves a source by this share of its range is linearised again."""
_STILL_SEEN, _SEEN_AGAIN = 0.9, 0.05
"""The chances of a blob from a camera that saw the source just now, and from one that did not."""
_CAMERA_SHARE, _PIXEL_SHARE = 0.25, 0.45
"""What persists in one camera: these shares of the calibration error, and of the stated error."""
_CHANCE_MATCH = 0.42
"""In a wide gate, false blobs now and then reach this share of a perfect blob's log odds."""
_STRAIN_RATE, _MOST_STRAIN = 0.35, 0.6
_ARRAY_JITTER = 0.7
"""Echoes also shift all pairs of one window together: by this share of the persistent error."""


class PersistentErrors:
    """How far each sensor's persistent error shifts a source, and its place in the state."""

    def __init__(self, space: Space, parameters: LocaliserParameters) -> None:
        self.space, self._parameters = space, parameters
        self._slots: dict[str, int] = {}

    def of_camera(self, sighting: Sighting, distance: float) -> float:
        error = self.space.rig.calibration_error
        return error and math.hypot(_CAMERA_SHARE * error, _PIXEL_SHARE * sighting.angle * distance)

    def of_array(self, distance: float) -> float:
        error = self.space.rig.calibration_error
        return error and math.hypot(error, self._parameters.array_error * distance)

    def widened(self, fix: Fix) -> Array:
        """Return a fix's covariance, with what its sensors' persistent errors add to it."""
        if not self.space.rig.calibration_error:
            return fix.covariance
        point, gradients, errors = fix.position.tolist(), {}, {}
        for sighting in fix.sightings:
            if linear := sighting.linearise(point):
                gradients[sighting.sensor] = [linear[2], linear[3]]
                errors[sighting.sensor] = self.of_camera(
                    sighting, math.dist(point, sighting.origin)
                )
        for peak in fix.peaks:
            row = [slope / math.sqrt(peak.variance) for slope in peak.predict(point)[1]]
            gradients.setdefault(peak.group, []).append(row)
            errors[peak.group] = self.of_array(math.dist(point, peak.a))
        covariance = fix.covariance
        for sensor, rows in gradients.items():
            jacobian = np.array(rows)
            shifts = errors[sensor] * fix.covariance @ jacobian.T @ jacobian
            covariance = covariance + shifts @ shifts.T
        return covariance

    def view(self, state: Gaussian, sensor: str, error: float, jitter: float = 0.0) -> View:
        # In a very large rig sensors share slots, which bounds the state's size.
        return state.view(
            self._slots.setdefault(sensor, len(self._slots) % _MAX_SLOTS), error, jitter
        )


@dataclass(frozen=True, eq=False)
class Hearing:
    """A track's `state` if it made this step's sound, with the log odds of the delays then."""

    state: Gaussian
    evidence: float
    chances: dict[Peak, float]


@dataclass(eq=False)
class Track:
    """A source's filter and history. `id` is empty until it has shown itself to be real.

    `anchor` is the sensor that fixes its direction best: a camera, while one sees it.
    """

    state: Gaussian
    motion: Motion
    anchor: str
    born: int
    updated: int
    sensors: dict[str, int]
    id: str = ""
    evidence: float = 0.0
    seen: int | None = None
    """When a camera last saw it."""
    misses: int = 0
    """Steps since its last measurement."""
    strain: float = 0.0
    """The share of its latest blobs that fitted only with more than their stated error."""
    voice: Voice = field(default_factory=Voice)
    challenge: tuple[Fix, int, int] | None = None
    """The latest better explanation of its measurements, its stamp, and how many agreed."""
    sightings: list[Sighting] = field(default_factory=list)
    peaks: list[Peak] = field(default_factory=list)
    match: float = 0.0
    """These three are what it took in this step, and how far its sightings beat chance."""

    @property
    def position(self) -> Array:
        return self.state.mean[:3]

    @property
    def covariance(self) -> Array:
        return self.state.covariance[:3, :3]

    @property
    def by_ear(self) -> bool:
        """Whether it is followed by sound alone."""
        return self.seen is None or self.updated - self.seen > SECOND

    def recent(self, stamp: int, within: int = RECENT) -> set[str]:
        return {sensor for sensor, last in self.sensors.items() if stamp - last <= within}

    def detection(self, camera: str, stamp: int) -> float:
        """Return the prior chance of a blob: occlusion lasts, and so does a clear view."""
        last = self.sensors.get(camera)
        return _STILL_SEEN if last is not None and stamp - last <= 2 * RECENT else _SEEN_AGAIN

    def view_from(self, sighting: Sighting, errors: PersistentErrors) -> View:
        distance = math.dist(self.position.tolist(), sighting.origin)
        return errors.view(self.state, sighting.sensor, errors.of_camera(sighting, distance))

    def see(self, sighting: Sighting, view: View, stamp: int, space: Space) -> float:
        """Update with a sighting; return the chance that it was real but over its stated error."""
        belief, detection = view.belief(), self.detection(sighting.sensor, stamp)
        odds, chance, fit = belief.see(sighting, detection)
        far = _LARGE_STEP * math.dist(belief.about, sighting.origin)
        if sighting.sensor != self.anchor and math.dist(belief.mean, belief.about) > far:
            belief = view.belief(belief.mean)
            odds, chance, fit = belief.see(sighting, detection)
        self.state = view.updated(belief).turned_from(self.state, space.origin_of(self.anchor))
        if chance > 0.5:
            self.sightings.append(sighting)
            self.sensors[sighting.sensor] = self.updated = stamp
            self.seen = stamp
            self.match += math.log(odds) - _CHANCE_MATCH * math.log(sighting.odds)
            self.strain += _STRAIN_RATE * (chance - fit - self.strain)
            if self.strain > _MOST_STRAIN:
                self.state, self.strain = self.motion.jolted(self.state), 0.0
        return chance - fit

    def listen(self, groups: dict[str, list[list[Peak]]], errors: PersistentErrors) -> Hearing:
        """Try this step's delays, given as each group's pairs with their rival peaks."""
        state, evidence = self.state, 0.0
        chances: dict[Peak, float] = {}
        for group, pairs in groups.items():
            first = pairs[0][0]
            distance = math.dist(state.mean[:3].tolist(), first.a)
            error = errors.of_array(distance)
            view = errors.view(state, group, error, _ARRAY_JITTER * error)
            belief = view.belief()
            results = [belief.hear(rivals) for rivals in pairs]
            if (
                math.dist(belief.mean, belief.about) > _LARGE_STEP * distance
                and group != self.anchor
            ):
                belief = view.belief(belief.mean)
                results = [belief.hear(rivals) for rivals in pairs]
            for rivals, (gain, own) in zip(pairs, results, strict=True):
                evidence += gain
                chances.update(zip(rivals, own, strict=True))
            if any(max(own) > 0.01 for _, own in results):
                state = view.updated(belief).turned_from(state, errors.space.origin_of(self.anchor))
        return Hearing(state, evidence, chances)

    def hear(self, hearing: Hearing, chance: float, stamp: int) -> None:
        """Take the sound as this source's, with the probability `chance`."""
        if chance > 0.01:
            self.state = self.state.blended(hearing.state, chance)
        self.peaks = [peak for peak, own in hearing.chances.items() if own * chance > 0.5]
        for peak in self.peaks:
            self.sensors[peak.sensor] = self.updated = stamp
        self.voice.note(stamp, chance, self.peaks)

    def choose_anchor(self, stamp: int, cameras: Sequence[str]) -> None:
        recent = self.recent(stamp, 2 * RECENT)
        seeing = [camera for camera in cameras if camera in recent]
        if recent and self.anchor not in (seeing or recent):
            self.anchor = min(seeing or recent)
