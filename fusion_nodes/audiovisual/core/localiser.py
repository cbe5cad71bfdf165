"""The audio-visual localiser: one step's blobs and delays in, its sources out."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from fusion_nodes.audiovisual.core.estimates import Scene, Source
from fusion_nodes.audiovisual.core.filter.regions import Regions, is_ignored, reported_region
from fusion_nodes.audiovisual.core.filter.tracker import MAX_SOURCES, Tracker
from fusion_nodes.audiovisual.core.hints import Mistakes
from fusion_nodes.audiovisual.core.measurements import Blobs, Delays
from fusion_nodes.audiovisual.core.observations import Peaks, Sightings
from fusion_nodes.audiovisual.core.paper_methods import PaperLocaliser
from fusion_nodes.audiovisual.core.parameters import LocaliserParameters
from fusion_nodes.audiovisual.core.registration.estimate import Registration
from fusion_nodes.audiovisual.core.registration.health import SensorHealth, health_of
from fusion_nodes.audiovisual.core.screening import NO_RAY, screen_blobs, screen_delays
from fusion_nodes.audiovisual.core.space import Space
from fusion_nodes.audiovisual.core.speaker import Floor
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.mistakes import refuse_mistakes
from fusion_nodes.sensors.rig import Rig
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import SECOND, nanoseconds, seconds

TOO_MANY_SOURCES = f"more than {MAX_SOURCES} sources at once; the newest are left out"

_ONE_FRAME = SECOND // 40
"""The paper's methods have no motion model, so they take reports this close as simultaneous."""
_SHOWN_TOGETHER = SECOND // 26


class Localiser:
    """Call `step` once for each distinct stamp, in order, with everything stamped then."""

    def __init__(
        self,
        rig: Rig,
        parameters: LocaliserParameters | None = None,
        rejections: Rejections | None = None,
    ) -> None:
        refuse_mistakes(rig)
        self.parameters = parameters or LocaliserParameters()
        self.rejections = Rejections() if rejections is None else rejections
        self.registration = Registration(self.parameters)
        self._rig, self._space = rig, Space(self.registration.moved(rig))
        self._tracker = Tracker(self._space, self.parameters)
        method = self.parameters.method
        self._paper = None if method == "joint" else PaperLocaliser(rig, method)
        self._floor = Floor(self.parameters.min_speech)
        self._mistakes = Mistakes()
        self._latest: dict[str, tuple[int, Blobs | Delays]] = {}
        self._pose: Transform | None = None

    @property
    def rig(self) -> Rig:
        """The rig as given. It may be replaced between steps by one that has all of its sensors."""
        return self._rig

    @rig.setter
    def rig(self, rig: Rig) -> None:
        self._rig = rig
        self._space = self._tracker.space = Space(self.registration.moved(rig))
        if self._paper is not None:
            self._paper.rig = rig

    def take_over(self, old: "Localiser", same_sensors: bool = False) -> None:
        """Go on with the sources of `old`, whose rig has the same sensors and frame.

        With `same_sensors`, whose poses and settings are unchanged too, their corrections stay.
        """
        if same_sensors:
            self.registration, self.registration.parameters = old.registration, self.parameters
            self.rig = self._rig
        self._tracker.take_over(old._tracker)
        self._pose = old._pose
        if self.parameters.min_speech == old.parameters.min_speech:
            self._floor = old._floor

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
        rig, own, tracker = self.rig, self.parameters, self._tracker
        # An empty image says that nobody was seen; one whose blobs are all refused says nothing.
        images = [image for image in blobs if not len(image) and image.camera in rig.cameras]
        images += filter(len, (screen_blobs(rig, b, own, self.rejections) for b in blobs if len(b)))
        windows = [screen_delays(rig, each, own, self.rejections) for each in delays if len(each)]
        windows = [part for window in windows for part in window.by_array(rig).values()]
        windows.sort(key=lambda window: window.pairs[0])
        used = self.registration.corrected(stamp, [*images, *windows], tracker)
        images = [data for data in used if isinstance(data, Blobs)]
        windows = [data for data in used if isinstance(data, Delays)]
        sightings = Sightings(self._space.rig, images, tracker.inflation)
        peaks = Peaks(self._space.rig, windows, own.array_error)
        for camera, count in sightings.refused.items():
            self.rejections.add(camera, NO_RAY, count)
        self._latest |= {image.camera: (stamp, image) for image in images if len(image)}
        self._latest |= {rig.array_of[window.pairs[0][0]]: (stamp, window) for window in windows}

        if self._paper is not None:
            scene = self._by_paper(self._paper, stamp)
        elif own.filter:
            moved = fixed_from_rig and self._pose and fixed_from_rig.inverse() @ self._pose
            elapsed = seconds(stamp - tracker.stamp)
            tracker.step(stamp, sightings, peaks, moved)
            self.rejections.add("sources", TOO_MANY_SOURCES, tracker.dropped)
            regions = Regions(tracker, is_filtered=True)
            self._pose, shown = fixed_from_rig, self._present(regions)
            scene = self._scene(stamp, tracker, regions, shown, self._floor.speaker)
            motion = (moved, elapsed) if moved and elapsed > 0 else None
            if self.registration.observe(rig, tracker, motion):
                self.rig = rig
        else:
            scene = self._on_its_own(stamp, sightings, peaks)
        self._mistakes.note(sightings, self._paper is None and not own.filter)
        return _moved(scene, fixed_from_rig)

    def hints(self) -> list[str]:
        """Return one line for each likely mistake in the rig, or in the data so far."""
        return self._mistakes.hints(self.rig)

    def health(
        self, given: Mapping[str, Mapping[str, Any]] | None = None
    ) -> dict[str, SensorHealth]:
        """Judge each camera and array. `given` holds the parameters that each has had applied."""
        rig, given = self.rig, given or {}
        scales = {
            n: own.noise_scale for kind in (rig.cameras, rig.arrays) for n, own in kind.items()
        }
        return {
            name: health_of(self.registration, rig, name, given.get(name, {"noise_scale": scale}))
            for name, scale in scales.items()
        }

    def each_sense(
        self, stamp: int, fixed_from_rig: Transform | None = None
    ) -> tuple[list[Source], list[Source]]:
        """Return what the cameras alone, and the arrays alone, make of the step at `stamp`."""
        (images, windows), rig = self._reports(stamp, _SHOWN_TOGETHER), self._space.rig
        video = self._on_its_own(stamp, Sightings(rig, images), Peaks(rig, []))
        audio = self._on_its_own(
            stamp, Sightings(rig, []), Peaks(rig, windows, self.parameters.array_error)
        )
        return _moved(video, fixed_from_rig).estimates, _moved(audio, fixed_from_rig).estimates

    def _reports(self, stamp: int, within: int) -> tuple[list[Blobs], list[Delays]]:
        """Return the sensors' latest usable measurements, if they are no older than `within`."""
        recent = [d for _, (t, d) in sorted(self._latest.items()) if 0 <= stamp - t <= within]
        return [d for d in recent if isinstance(d, Blobs)], [
            d for d in recent if isinstance(d, Delays)
        ]

    def _present(self, regions: Regions) -> list[int]:
        """Pass the floor on, and return the rows of the tracks that are real and present."""
        stamp, own = self._tracker.stamp, self.parameters
        named = {row: track for row, track in enumerate(self._tracker.tracks) if track.id}
        heard = [t for row, t in named.items() if t.heard == stamp and not regions.ignores(row)]
        born = {str(track.id): track.born for track in named.values()}
        self._floor.note(stamp, {str(track.id): track.steady for track in heard}, born)
        silence, pause, coast = map(nanoseconds, (own.silence_time, own.pause_time, own.coast_time))
        rows = []
        for row, track in named.items():
            idle, speaks = stamp - track.updated, str(track.id) == self._floor.speaker
            waits = track.by_ear and (
                idle <= silence if speaks else idle <= pause and not track.steady
            )
            if (waits and speaks) or (track.existence > 0.5 and (waits or idle < max(coast, 1))):
                rows.append(row)
        return rows

    def _on_its_own(self, stamp: int, sightings: Sightings, peaks: Peaks) -> Scene:
        tracker, shown, speaker = Tracker(self._space, self.parameters), [], ""
        tracker.step(stamp, sightings, peaks)
        for row, track in enumerate(tracker.tracks):
            # One blob proves nothing, unless the rig has no other sensor to ask.
            is_lone = len(track.measured) == 1 and track.seen == stamp
            if len(self._space.origins) == 1 if is_lone else track.existence > 0.5:
                shown.append(row)
                track.id = len(shown)
                if track.heard == stamp and not track.steady:
                    speaker = speaker or str(track.id)
        return self._scene(stamp, tracker, Regions(tracker, is_filtered=False), shown, speaker)

    def _scene(
        self, stamp: int, tracker: Tracker, regions: Regions, shown: list[int], speaker: str
    ) -> Scene:
        tracks = tracker.tracks
        rows = sorted(
            (row for row in shown if not regions.ignores(row)), key=lambda r: tracks[r].id
        )
        sources = self.registration.widened(regions.sources(rows), self._space)
        noises = {str(tracks[row].id) for row in rows if tracks[row].steady and tracks[row].by_ear}
        return _focused(stamp, sources, speaker, noises)

    def _by_paper(self, paper: PaperLocaliser, stamp: int) -> Scene:
        images, windows = self._reports(stamp, _ONE_FRAME)
        sensors = [image.camera for image in images]
        sensors += [self.rig.array_of[window.pairs[0][0]] for window in windows]
        if (located := paper.locate(images, windows)) is None or not sensors:
            return Scene(stamp)
        speaks = not all(window.steady for window in windows)
        region = reported_region(self._space, *located, self._space.origins[sensors[0]])
        source = Source("1", located[0], *region, float(speaks), dict.fromkeys(sensors, stamp))
        sources = [] if is_ignored(self._space, source) else [source]
        return _focused(stamp, sources, "1" if speaks else "", set())


def _focused(stamp: int, sources: list[Source], speaker: str, noises: set[str]) -> Scene:
    focus = next((source for source in sources if source.id == speaker), None)
    speaker = speaker if focus else ""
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
