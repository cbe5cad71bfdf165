"""The audio-visual localiser: one step's blobs and delays in, its sources out."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual.estimates import Scene, Source
from fusion_nodes.audiovisual.health import SensorHealth, assess
from fusion_nodes.audiovisual.hints import Mistakes
from fusion_nodes.audiovisual.history import History
from fusion_nodes.audiovisual.measurements import Blobs, Delays
from fusion_nodes.audiovisual.motion import WIDE_OPEN
from fusion_nodes.audiovisual.observations import Peak, Sighting, peaks_from, sightings_from
from fusion_nodes.audiovisual.paper_methods import PaperLocaliser
from fusion_nodes.audiovisual.rig import Rig
from fusion_nodes.audiovisual.screening import NO_RAY, screen_blobs, screen_delays
from fusion_nodes.audiovisual.search import find_sources, is_convincing
from fusion_nodes.audiovisual.settings import LocaliserParameters
from fusion_nodes.audiovisual.space import Space
from fusion_nodes.audiovisual.speaker import Floor
from fusion_nodes.audiovisual.track import Track
from fusion_nodes.audiovisual.tracker import Tracker
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import SECOND

_IDENTITY = np.eye(3)
_MOST_WIDENING = 5.0
_ONE_FRAME = SECOND // 40
"""The paper's methods have no motion model, so they take reports this close as simultaneous."""
_SHOWN_TOGETHER = SECOND // 26


class _Report(NamedTuple):
    """A sensor's latest usable measurements."""

    stamp: int
    data: Blobs | Delays
    sightings: list[Sighting]
    peaks: list[Peak]


class Localiser:
    """Call `step` once for each distinct stamp, in order, with everything stamped then."""

    def __init__(
        self,
        rig: Rig,
        parameters: LocaliserParameters | None = None,
        rejections: Rejections | None = None,
    ) -> None:
        self.parameters = parameters or LocaliserParameters()
        self.rejections = Rejections() if rejections is None else rejections
        self._space = Space(rig)
        self._tracker = Tracker(self._space, self.parameters)
        method = self.parameters.method
        self._paper = None if method == "joint" else PaperLocaliser(rig, method)
        self._floor = Floor(self.parameters.min_speech)
        self._mistakes = Mistakes()
        self._history = History(self.parameters.health_time)
        self._latest: dict[str, _Report] = {}

    @property
    def rig(self) -> Rig:
        """The rig. It may be replaced between steps by one that has all of its sensors."""
        return self._space.rig

    @rig.setter
    def rig(self, rig: Rig) -> None:
        self._space = self._tracker.errors.space = Space(rig)
        if self._paper is not None:
            self._paper.rig = rig

    def step(
        self,
        stamp: int,
        blobs: Sequence[Blobs] = (),
        delays: Sequence[Delays] = (),
        fixed_from_rig: Transform | None = None,
    ) -> Scene:
        """Return the sources at `stamp`, in nanoseconds.

        They are in the rig's frame, or for a rig that moves in the fixed frame.
        """
        rig, screening = self.rig, (self.parameters, self.rejections)
        blobs = [screen_blobs(rig, image, *screening) for image in blobs if len(image)]
        blobs = sorted(filter(len, blobs), key=lambda image: image.camera)
        delays = [screen_delays(rig, window, *screening) for window in delays if len(window)]
        delays = sorted(filter(len, delays), key=lambda window: window.pairs[0])
        images = [sightings_from(rig, b, self._tracker.inflation.get(b.camera, 1.0)) for b in blobs]
        for image, sightings in zip(blobs, images, strict=True):
            self.rejections.add(image.camera, NO_RAY, len(image) - len(sightings))
        sounds = [peaks_from(rig, window, self._tracker.credit) for window in delays]
        peaks = [peak for sound in sounds for peak in sound]
        for image, sightings in zip(blobs, images, strict=True):
            self._latest[image.camera] = _Report(stamp, image, sightings, [])
        for window, sound in zip(delays, sounds, strict=True):
            self._latest[sound[0].sensor] = _Report(stamp, window, [], sound)

        tracks: list[Track] = []
        if self._paper is not None:
            scene = self._by_paper(self._paper, stamp)
        elif self.parameters.filter:
            self._tracker.step(stamp, images, peaks, fixed_from_rig and fixed_from_rig.inverse())
            scene = self._followed(stamp, tracks := self._tracker.reported())
        else:
            scene = self._on_its_own(stamp, [s for image in images for s in image], peaks)
        self._mistakes.note(
            images, sounds, scene, self._paper is None and not self.parameters.filter
        )
        if self.parameters.health_time:
            self._history.note(stamp, images, sounds, tracks)
        self._tracker.move(fixed_from_rig)
        return _moved(scene, fixed_from_rig)

    def hints(self) -> list[str]:
        """Return one line for each likely mistake in the rig, or in the data so far."""
        return self._mistakes.hints(self.rig)

    def health(self) -> dict[str, SensorHealth]:
        """Judge each camera and array by recent data. This takes as long as a hundred steps."""
        return assess(self.rig, self._history)

    def each_sense(
        self, stamp: int, fixed_from_rig: Transform | None = None
    ) -> tuple[list[Source], list[Source]]:
        """Return what the cameras alone, and the arrays alone, make of the step at `stamp`."""
        reports = self._reports(stamp, _SHOWN_TOGETHER)
        video = self._on_its_own(stamp, [s for report in reports for s in report.sightings], [])
        audio = self._on_its_own(stamp, [], [peak for report in reports for peak in report.peaks])
        return _moved(video, fixed_from_rig).estimates, _moved(audio, fixed_from_rig).estimates

    def _reports(self, stamp: int, within: int) -> list[_Report]:
        return [r for _, r in sorted(self._latest.items()) if 0 <= stamp - r.stamp <= within]

    def _followed(self, stamp: int, tracks: list[Track]) -> Scene:
        tracker, sources, voices = self._tracker, [], {}
        total = max(1.0, sum(track.voice.speaking(stamp) for track in tracks))
        for track in tracks:
            mean, covariance = track.state.mean, track.state.covariance
            sensors = {n: t for n, t in track.sensors.items() if track.updated - t <= SECOND}
            source = Source(
                track.id,
                mean[:3],
                *self._region(
                    mean[:3],
                    covariance[:3, :3],
                    track.anchor,
                    list(sensors) if track.seen is None else [],
                ),
                track.voice.speaking(stamp) / total,
                sensors,
                mean[3:6],
                covariance[3:6, 3:6],
            )
            if not self._is_ignored(source):
                sources.append(source)
                voices[track.id] = track.voice
        tracker.speaker = self._floor.choose(voices, stamp)
        noises = {t.id for t in tracks if t.voice.steady and t.by_ear}
        return _scene(stamp, sources, tracker.speaker, noises)

    def _on_its_own(self, stamp: int, sightings: list[Sighting], peaks: list[Peak]) -> Scene:
        sources: list[Source] = []
        fixes = find_sources(sightings, peaks, self._space)
        fixes = [fix for i, fix in enumerate(fixes) if is_convincing(fix, self._space, not i)]
        talkers = [fix for fix in fixes if not all(peak.steady for peak in fix.peaks)]
        noises = set()
        for fix in fixes:
            covariance = self._tracker.errors.widened(fix)
            source = Source(
                str(len(sources) + 1),
                fix.position,
                *self._region(
                    fix.position, covariance, fix.sensors[0], [] if fix.sightings else fix.sensors
                ),
                (fix in talkers) / max(len(talkers), 1),
                dict.fromkeys(fix.sensors, stamp),
            )
            if not self._is_ignored(source):
                sources.append(source)
                if not fix.sightings and fix not in talkers:
                    noises.add(source.id)
        speaker = next((source.id for source in sources if source.speaking), "")
        return _scene(stamp, sources, speaker, noises)

    def _by_paper(self, paper: PaperLocaliser, stamp: int) -> Scene:
        reports = self._reports(stamp, _ONE_FRAME)
        blobs = [report.data for report in reports if isinstance(report.data, Blobs)]
        delays = [report.data for report in reports if isinstance(report.data, Delays)]
        located = paper.locate(blobs, delays)
        sensors = [report.sightings[0].sensor for report in reports if report.sightings]
        sensors += [report.peaks[0].sensor for report in reports if report.peaks]
        if located is None or not sensors:
            return Scene(stamp)
        speaks = not all(window.steady for window in delays)
        region = self._region(*located, sensors[0], [])
        source = Source("1", located[0], *region, float(speaks), dict.fromkeys(sensors, stamp))
        sources = [] if self._is_ignored(source) else [source]
        return _scene(stamp, sources, "1" if speaks and sources else "", set())

    def _region(
        self, position: Array, covariance: Array, anchor: str, only_arrays: Sequence[str]
    ) -> tuple[Array, Array, Array]:
        """Return the covariance to report, the bearing's origin, and the bearing's covariance.

        The region gains what no averaging removes, and reaches to a mirror image that nothing
        rules out. With an open range it is really a cone, so it takes the cone's mean width.
        """
        mirror = self._space.mirror(position, only_arrays) if only_arrays else None
        if mirror is not None:
            covariance = covariance + np.outer(mirror[0] - position, mirror[0] - position) / 4
        floor = self.rig.calibration_error**2 + 1e-10 * sum(covariance.diagonal().tolist())
        covariance = 0.5 * (covariance + covariance.T) + floor * _IDENTITY
        origin = self._space.origin_of(anchor)
        offset = position - origin
        squared = float(offset.dot(offset)) + 1e-12
        across = _IDENTITY - offset[:, None] * (offset / squared)
        sideways = across.dot(covariance).dot(across)
        openness = float(offset.dot(covariance).dot(offset)) / squared**2
        if openness > WIDE_OPEN**2 and self.rig.bounds is None:
            missing = max(self._space.variances[0] / squared - openness, 0.0)
            covariance, openness = (
                covariance + missing * np.outer(offset, offset),
                openness + missing,
            )
        if openness > 0.01:
            covariance = covariance + min(openness, _MOST_WIDENING) * 0.5 * (sideways + sideways.T)
        return covariance, origin, sideways / squared

    def _is_ignored(self, source: Source) -> bool:
        if not max(map(abs, source.position.tolist())) <= MAX_COORDINATE:
            return True
        return bool(self.rig.ignore) and self._space.ignores(
            source.position, source.bearing_origin, source.range_known
        )


def _scene(stamp: int, sources: list[Source], speaker: str, noises: set[str]) -> Scene:
    focus = next((source for source in sources if source.id == speaker), None)
    if focus is None and len(sources) == 1 and sources[0].id not in noises:
        focus = sources[0]
    return Scene(stamp, sources, speaker, focus)


def _moved(scene: Scene, target_from_rig: Transform | None) -> Scene:
    if target_from_rig is None:
        return scene
    turn, moved = target_from_rig.rotation, {}
    for source in scene.estimates:
        velocity, spread = source.velocity, source.velocity_covariance
        moved[source] = dataclasses.replace(
            source,
            position=target_from_rig.apply(source.position),
            covariance=turn @ source.covariance @ turn.T,
            bearing_origin=target_from_rig.apply(source.bearing_origin),
            bearing_covariance=turn @ source.bearing_covariance @ turn.T,
            velocity=None if velocity is None else turn @ velocity,
            velocity_covariance=None if spread is None else turn @ spread @ turn.T,
        )
    focus = None if scene.focus is None else moved[scene.focus]
    return Scene(scene.stamp, list(moved.values()), scene.speaker_id, focus)
