"""One estimate of all sensors' errors, which corrects their scans and widens the output.

Each sensor has four states, in its own frame: a shift in x and y, a turn about its pivot, and what
to add to its stamps. All timing is by stamps, so a replay gives what the live node gave.
"""

import cmath
import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracking.masks import some
from fusion_nodes.tracking.registration import Evidence, Faults, find_faults
from fusion_nodes.tracks.core.motion import planar_frame, transformed
from fusion_nodes.tracks.core.objects import Objects
from fusion_nodes.tracks.core.parameters import FuserParameters, SensorParameters
from fusion_nodes.tracks.core.registration.links import FAULTY_SD, Jitter, Link
from fusion_nodes.tracks.core.registration.sight_lines import placed_by
from fusion_nodes.tracks.core.registration.sightings import Look, Mount, Scene, jitter_of, pairs_of
from fusion_nodes.tracks.core.scans import Scan, with_noise_scaled
from fusion_nodes.tracks.core.sensor import Sensor
from fusion_nodes.tracks.core.tracks import VELOCITY_KNOWN, Tracks

_SAMPLE_EVERY, _SOLVE_EVERY = SECOND * 19 // 100, SECOND * 95 // 100
_LONGEST_BRIDGE = SECOND // 2
"""The longest time between two sensors' lists that are compared."""
_LOOKS = 11
"""How many of each sensor's scans are kept, to read its jitter from."""
_FITS = 6
"""How many links are read at one time, which bounds the cost of many sensors."""
_SOUND_SHARE, _SOUND_YAW, SOUND_TIME = 0.3, 0.002, 0.01
"""A sound sensor's standard deviations: of its shift, as a share of its noise; rad; s."""
_FAR_ORIGIN = 300.0
"""Metres from its objects beyond which a frame's origin is not where the sensor is."""
_HOPELESS_SCALE, _HOPELESS_MISFIT = 25.0, 1.0


class Registration:
    """Sensors are numbered in the order of `names`."""

    def __init__(
        self, sensors: Mapping[str, SensorParameters], parameters: FuserParameters
    ) -> None:
        self.names, self.parameters = list(sensors), parameters
        self._clock_sds = {
            i: each.clock_sd for i, each in enumerate(sensors.values()) if each.clock_sd
        }
        self.reset()

    def reset(self) -> None:
        count = len(self.names)
        self.links: dict[tuple[int, int], Link] = {}
        self.scales = np.ones(count)
        """The factor on each sensor's position variance."""
        self.left_out = np.zeros(count, dtype=bool)
        self.pivots: dict[int, complex] = {}
        """In each sensor's own frame."""
        self.jitters = [Jitter() for _ in self.names]
        self._looks: dict[int, tuple[Look, ...]] = {}
        self._sampled: dict[int, int] = {}
        self._turns = [0] * count
        self._solved: int | None = None
        self._solves_next = False
        self.faults = self._faults()
        """Each sensor has two groups: its mounting, then its clock."""

    def corrected(self, scan: Scan, scene: Scene) -> Scan:
        index = self.names.index(scan.report.sensor)
        states, scale = self.faults.mean[4 * index : 4 * index + 4], float(self.scales[index])
        if not self.parameters.correct_sensors or (scale == 1 and not some(states)):
            return scan
        tracks, pose, camera = with_noise_scaled(scan.tracks, scale), scan.pose, scan.camera
        if states.any():
            mount = self._mount(index, scan)
            x, y, yaw, time = (states * (1, mount.handedness, mount.handedness, 1)).tolist()
            shift = mount.heading * complex(x, y) + mount.pivot * (1 - cmath.exp(1j * yaw))
            move = Transform.planar(shift.real, shift.imag, yaw)
            tracks, pose = transformed(tracks, move), move @ pose
            camera = camera and replace(camera, rig_from_camera=move @ camera.rig_from_camera)
            if time and len(tracks):
                _move_to_stamp(tracks, time, mount, scene)
        left_out = bool(self.left_out[index])
        return Scan(scan.report, tracks, pose, camera, states, scale, left_out)

    @contextlib.contextmanager
    def at_time_of(self, sensor: Sensor, scene: Scene) -> Iterator[None]:
        """Move the objects to when a scan with no places was taken, since that cannot be moved."""
        time, objects, count = sensor.scan.correction[3], scene.objects, len(scene.objects)
        if not time or len(sensor.tracks):
            yield
            return
        places, mount = objects.places, self._mount(sensor.index, sensor.scan)
        rates = mount.relative(places, scene.rates(places, objects.mean[:, 5:7] @ (1, 1j)))
        shift = time * np.column_stack([rates.real, rates.imag])
        objects.mean[:, :2] += shift
        yield
        objects.mean[:count, :2] -= shift

    def observe(
        self, stamp: int, scans: Iterable[Scan], sensors: Mapping[str, Sensor], scene: Scene
    ) -> None:
        """Learn from a step's scans. Those of a step that is run again count once."""
        fresh = [s for scan in scans if self._note(scan, s := sensors[scan.report.sensor])]
        if not fresh or not len(scene.objects):
            return
        for sensor in fresh:
            self._sample(sensor.index, scene)
        if self._solves_next:
            self._solves_next = False
            self.solve(only_due=True)
        if self._solved is None:
            self._solved = stamp
        elif stamp >= self._solved + _SOLVE_EVERY:
            for index in self._looks:
                self._read_jitter(index, scene)
            # The rest waits for the next step, so that no step takes much longer than the others.
            self._solved, self._solves_next = stamp, True

    def solve(self, only_due: bool = False) -> None:
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            scales = np.array([jitter.scale for jitter in self.jitters])
            for ends, link in sorted(self.links.items(), key=lambda each: -each[1].unread)[:_FITS]:
                if link.is_due if only_due else link.unread:
                    link.fit(scales[list(ends)])
            faults = self._faults()
            if np.isfinite(faults.covariance).all():
                self.faults = faults
            self._scale_noise(scales)

    def evidence(self, whole_run: bool = False) -> Evidence:
        size = 4 * len(self.names)
        total = Evidence(np.zeros((size, size)), np.zeros(size))
        for ends, link in self.links.items():
            rows = (4 * np.array(ends)[:, None] + np.arange(4)).ravel()
            part = link.whole_run if whole_run else link.evidence
            total.information[rows[:, None], rows] += part.information
            total.vector[rows] += part.vector
        return total

    def links_of(self, index: int) -> list[tuple[int, int, Link]]:
        """Return each partner that a sensor is compared with, its own side, and their link."""
        return [
            (sum(ends) - index, ends.index(index), link)
            for ends, link in self.links.items()
            if index in ends and link.variance_ratio is not None
        ]

    def is_reference(self, index: int) -> bool:
        """Say whether a sensor is taken as right: the user's choice, or ours against only peers."""
        if self.names[index] == self.parameters.reference_sensor:
            return True
        compared = [index, *(other for other, _, _ in self.links_of(index))]
        if len(compared) == 1 or self.parameters.reference_sensor:
            return False
        return [i for i in compared if self._looks[i][-1].tracks.sources is None] == [index]

    def widen(self, objects: Objects, sensors: Iterable[Sensor], scene: Scene) -> None:
        """Add what is unknown of the corrections, which no averaging removes, to `objects`."""
        if not (self.parameters.correct_sensors and len(objects) and some(self.faults.blame)):
            return
        latest = objects.heard >= objects.heard.max(axis=1, keepdims=True) - SECOND
        weights = latest * np.array([sensor.precision + 1e-9 for sensor in sensors])
        weights /= weights.sum(axis=1, keepdims=True)
        places, velocity = objects.places, objects.mean[:, 5] + 1j * objects.mean[:, 6]
        rates = scene.rates(places, velocity)
        slopes = np.zeros((len(objects), 10, len(self.names), 4))
        for index, looks in self._looks.items():
            mount = looks[-1].mount
            moved, turned = mount.slopes(places, rates), 1j * mount.handedness * velocity
            slopes[:, 0, index], slopes[:, 1, index] = moved.real, moved.imag
            slopes[:, 2, index, 2] = mount.handedness
            slopes[:, 5, index, 2], slopes[:, 6, index, 2] = turned.real, turned.imag
        slopes = (slopes * weights[:, None, :, None]).reshape(len(objects), 10, -1)
        objects.covariance += slopes @ self.faults.covariance @ slopes.transpose(0, 2, 1)

    def _note(self, scan: Scan, sensor: Sensor) -> bool:
        """Keep a new scan that has rows, and say whether it is one."""
        looks = self._looks.get(sensor.index, ())
        if sensor.echoes or (looks and scan.report.stamp <= looks[-1].stamp):
            return False
        if not len(tracks := scan.tracks):
            return False
        if tracks.readings and scan.placed.any():
            tracks = tracks.select(scan.placed)
        if sensor.index not in self.pivots:
            self.pivots[sensor.index] = _pivot(scan, tracks)
        owned = sensor.untracked and sensor.scan is scan and len(sensor.owners) == len(tracks)
        keys = sensor.owners if owned else tracks.ids
        look = Look(scan, sensor.index, self._mount(sensor.index, scan), tracks, keys)
        self._looks[sensor.index] = (*looks[1 - _LOOKS :], look)
        return True

    def _mount(self, index: int, scan: Scan) -> Mount:
        frame = scan.report.fixed_from_sensor
        if frame is None:
            return Mount(self.pivots[index])
        (origin, back, mirrored), pivot = planar_frame(frame), self.pivots[index]
        pivot = origin + (pivot.conjugate() if mirrored else pivot) / back
        mount, last = Mount(pivot, 1 / back, -1.0 if mirrored else 1.0), self._looks.get(index)
        if not last or not (gap := (scan.report.stamp - last[-1].stamp) / SECOND):
            return mount
        turn = cmath.phase(mount.heading / last[-1].mount.heading)
        return mount._replace(velocity=(pivot - last[-1].mount.pivot) / gap, yaw_rate=turn / gap)

    def _read_jitter(self, index: int, scene: Scene) -> None:
        """Read the looks since the last solution; every other one, once there are enough."""
        looks, jitter = (
            [look for look in self._looks[index] if look.has_places],
            self.jitters[index],
        )
        middles = [i for i in range(1, len(looks) - 1) if looks[i + 1].stamp > jitter.read_until]
        # One tracker alone is passed on as it is.
        if middles and (looks[-1].scan.untracked or len(self._looks) > 1):
            chosen = np.array(middles if jitter.is_scant else middles[::2])
            turn, sd = self._turns[index], self.parameters.acceleration_sd
            jitter.add(jitter_of(looks, chosen, scene, turn, sd), looks[-1].stamp)

    def _sample(self, index: int, scene: Scene) -> None:
        own, turn = self._looks[index][-1], self._turns[index]
        if own.stamp < self._sampled.get(index, own.stamp):
            return
        self._sampled[index], self._turns[index] = own.stamp + _SAMPLE_EVERY, turn + 1
        others = [
            each[-1]
            for other, each in sorted(self._looks.items())
            if other != index and abs(each[-1].stamp - own.stamp) <= _LONGEST_BRIDGE
            if own.has_places or each[-1].has_places
        ]
        # Two sensors take turns, so that their link is sampled as often as one of three's.
        if others and (len(others) > 1 or (turn + (index < others[0].index)) % 2):
            other = others[turn % len(others)]
            if not own.has_places:
                own = placed_by(own, other, turn // 2)
            elif not other.has_places:
                other = placed_by(other, own, turn // 2)
            first, second = (own, other) if index < other.index else (other, own)
            if len(pairs := pairs_of(first, second, scene, turn // 2)):
                self.links.setdefault((first.index, second.index), Link()).add(pairs)

    def _faults(self) -> Faults:
        count = len(self.names)
        sound, faulty = np.zeros((count, 4)), np.zeros((count, 4))
        for index in range(count):
            noise = [link.noise[side] for _, side, link in self.links_of(index)]
            if noise:
                shift = min(_SOUND_SHARE * max(noise) ** 0.5, FAULTY_SD[0] / 2)
                sound[index] = shift, shift, _SOUND_YAW, SOUND_TIME
                faulty[index] = FAULTY_SD * (not self.is_reference(index))
        for index, sd in self._clock_sds.items():
            faulty[index, 3] = sd
        guessed = frozenset(2 * index + 1 for index in self._clock_sds)
        groups = [g for rows in np.arange(4 * count).reshape(-1, 4) for g in (rows[:3], rows[3:])]
        return find_faults(self.evidence(), groups, sound.ravel(), faulty.ravel(), guessed)

    def _scale_noise(self, by_jitter: Array) -> None:
        """A sensor is as noisy as its jitter shows, and as even its best partner finds it."""
        for index in range(len(self.names)):
            links = [] if self.is_reference(index) else self.links_of(index)
            lasting = min((link.scales[side] for _, side, link in links), default=1.0)
            self.scales[index] = min(by_jitter[index] * lasting, 1e6)
            witnesses = [
                self.names[other]
                for other, _, link in links
                if link.misfit > _HOPELESS_MISFIT
                and self._looks[other][-1].stamp > (self._solved or 0) - 2 * SECOND
                and (self.is_reference(other) or self._agrees(other))
            ]
            self.left_out[index] = lasting > _HOPELESS_SCALE and bool(witnesses)

    def _agrees(self, index: int) -> bool:
        return any(link.scales[side] == 1 for _, side, link in self.links_of(index))


def _pivot(scan: Scan, tracks: Tracks) -> complex:
    if scan.report.viewpoint is not None:
        return complex(*scan.report.viewpoint.translation[:2])
    origin, back, mirrored = planar_frame(scan.report.fixed_from_sensor)
    centre = (complex(*np.median(tracks.mean[:, :2], axis=0)) - origin) * back
    return 0j if abs(centre) < _FAR_ORIGIN else centre.conjugate() if mirrored else centre


def _move_to_stamp(tracks: Tracks, time: float, mount: Mount, scene: Scene) -> None:
    """Move places that hold `time` seconds after their stamp to that stamp, in place."""
    places, velocity = (tracks.mean[:, i] + 1j * tracks.mean[:, i + 1] for i in (0, 5))
    variance = (tracks.covariance[:, 5, 5] + tracks.covariance[:, 6, 6]) / 2
    lacking = ~tracks.has(VELOCITY_KNOWN)
    variance[lacking] = 0.0
    if lacking.any() and len(scene.objects):
        from scipy.spatial import cKDTree

        nearest = cKDTree(np.nan_to_num(scene.objects.mean[:, :2])).query(tracks.mean[lacking, :2])
        velocity[lacking], variance[lacking] = scene.objects.velocities(nearest[1])
    shift = -time * mount.relative(places, scene.rates(places, velocity))
    for axis, part in enumerate((shift.real, shift.imag)):
        tracks.mean[:, axis] += part
        tracks.covariance[:, axis, axis] += time**2 * variance
