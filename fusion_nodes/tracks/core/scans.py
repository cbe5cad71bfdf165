"""A sensor's report, and the same once it is checked and in the fixed frame."""

from dataclasses import dataclass, field, replace

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array, BoolArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.rig import Camera
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.tracking.existence import from_log_odds, log_odds
from fusion_nodes.tracking.masks import every, rows_where, some
from fusion_nodes.tracks.core.checks import REASONS, check_tracks
from fusion_nodes.tracks.core.motion import MIN_TILT_COSINE, over_ground, transformed
from fusion_nodes.tracks.core.parameters import SensorParameters
from fusion_nodes.tracks.core.readings import PLACED
from fusion_nodes.tracks.core.sources import MAX_SOURCES
from fusion_nodes.tracks.core.tracks import MAX_TRACKS, SCORE_KNOWN, Tracks

TOO_MANY = f"a list holds more than {MAX_TRACKS} tracks; send fewer"
TOO_MANY_SOURCES = f"a track names more than {MAX_SOURCES} sources"
TILTED = "the frame's z axis is more than 60° from vertical; publish tracks in a level frame"
FAR_AWAY = "a track lies beyond 1e9 m once it is transformed"
NO_CAMERA = "image boxes came with no calibration; give the camera's CameraInfo, or a rig"

_HERE = Transform.identity()


@dataclass(frozen=True, eq=False)
class Report:
    """One sensor's whole list at one time. An empty list says that it sees nothing."""

    sensor: str
    stamp: int
    """Nanoseconds."""
    tracks: Tracks
    fixed_from_sensor: Transform | None = None
    """Where the tracks' frame was at `stamp`; None if it is the fixed frame."""
    twist: Array | None = None
    """The sensor's vx, vy and yaw rate in the fixed frame; None if it is not known to move."""
    assume_noise: bool = False
    """Whether typical noise may stand in where neither the tracks nor the parameters give any."""
    viewpoint: Transform | None = None
    """Where the sensor is in the tracks' frame, if not at its origin."""
    camera: Camera | None = None
    """The camera, in the tracks' frame, of a sensor that gives image boxes."""


@dataclass(frozen=True, eq=False)
class Scan:
    """A report's usable rows, the sensor's pose and its camera, all in the fixed frame."""

    report: Report
    tracks: Tracks
    pose: Transform
    camera: Camera | None
    correction: Array = field(default_factory=lambda: np.zeros(4))
    """The estimated x, y, yaw and time that it has been corrected by."""
    noise_scale: float = 1.0
    """The estimated factor that its position variance has been given."""
    left_out: bool = False

    @property
    def placed(self) -> BoolArray:
        """Which rows have a position."""
        return self.tracks.reading(PLACED) != 0

    @property
    def untracked(self) -> bool:
        """Whether it holds detections: rows with no ids, or with no positions."""
        tracks = self.tracks
        unnamed = not any(tracks.ids) and tracks.sources is None
        return len(tracks) > 0 and (unnamed or (bool(tracks.readings) and not every(self.placed)))

    @property
    def origin(self) -> complex:
        return complex(*(self.camera.position if self.camera else self.pose.translation)[:2])


def checked_scan(
    report: Report, sensor: SensorParameters, rejections: Rejections, notes: Rejections
) -> Scan:
    """Count and leave out the bad rows; raise `InputError` if the whole report is unusable."""
    frame = report.fixed_from_sensor
    if len(report.tracks) > MAX_TRACKS:
        raise InputError(TOO_MANY)
    if frame is not None and not abs(frame.rotation[2, 2]) >= MIN_TILT_COSINE:
        raise InputError(TILTED)
    left = report.tracks.readings.get("left") if report.camera is None else None
    if left is not None and some(~np.isnan(left) & np.isnan(report.tracks.mean[:, 0])):
        raise InputError(NO_CAMERA)
    tracks = _usable(report, sensor, rejections, notes)
    if any(correction := (sensor.correction_x, sensor.correction_y, sensor.correction_yaw)):
        frame = (frame or _HERE) @ Transform.planar(*correction)
    if report.viewpoint is not None and tracks.readings:
        _from_viewpoint(tracks, np.isnan(tracks.reading("x")), report.viewpoint)
    if frame is not None:
        tracks = transformed(tracks, frame)
        if not every(near := (abs(tracks.mean) <= MAX_COORDINATE).all(axis=1)):
            rejections.add(report.sensor, FAR_AWAY, int((~near).sum()))
            tracks = tracks.select(near)
    frame = frame or _HERE
    pose = frame if report.viewpoint is None else frame @ report.viewpoint
    if report.twist is not None and sensor.velocity == "relative":
        tracks = over_ground(tracks, pose.translation[:2], report.twist)
    camera = report.camera
    if camera is not None and frame is not _HERE:
        camera = replace(camera, rig_from_camera=frame @ camera.rig_from_camera)
    return Scan(report, tracks, pose, camera)


def _usable(
    report: Report, sensor: SensorParameters, rejections: Rejections, notes: Rejections
) -> Tracks:
    given = report.tracks
    if given.readings:
        given = replace(given, readings={**given.readings, "x": given.mean[:, 0]})
    checked = check_tracks(given, sensor, report.assume_noise)
    tracks, faults = checked.tracks, checked.faults
    for note, rows in checked.notes.items():
        if len(rows := rows[faults[rows] == 0]):
            notes.add(report.sensor, note, len(rows), f"track '{given.ids[rows[0]]}'")
    if tracks.sources is not None:
        tracks.sources = list(tracks.sources) if any(tracks.sources) else None
    if tracks.sources is not None:
        faults[[len(sources) > MAX_SOURCES for sources in tracks.sources]] = len(REASONS)
    if some(faults):
        for code in np.unique(faults[faults > 0]).tolist():
            rows, reason = rows_where(faults == code), (*REASONS, TOO_MANY_SOURCES)[code]
            rejections.add(report.sensor, reason, len(rows), f"track '{given.ids[rows[0]]}'")
        tracks = tracks.select(faults == 0)
    if (sensor.score_gain, sensor.score_offset) != (1, 0):
        scores = from_log_odds(sensor.score_gain * score_odds(tracks.score) + sensor.score_offset)
        tracks.score = scores * tracks.has(SCORE_KNOWN)
    return with_noise_scaled(tracks, sensor.position_variance_scale)


def score_odds(scores: Array) -> Array:
    """Return log-odds. A score of 0 or 1 is taken to be rounded to three decimals."""
    return log_odds(np.clip(scores, 5e-4, 1 - 5e-4))


def with_noise_scaled(tracks: Tracks, scale: float) -> Tracks:
    """Return the tracks with `scale` times the variance of their positions."""
    if scale == 1:
        return tracks
    covariance = tracks.covariance.copy()
    covariance[:, :2] *= scale**0.5
    covariance[:, :, :2] *= scale**0.5
    polar = tracks.readings.keys() & {"var_range", "var_bearing"}
    readings = {**tracks.readings, **{name: scale * tracks.readings[name] for name in polar}}
    return replace(tracks, covariance=covariance, readings=readings)


def _from_viewpoint(tracks: Tracks, rows: BoolArray, viewpoint: Transform) -> None:
    """Move the positions of `rows`, which came from range and bearing, into the tracks' frame."""
    turn = viewpoint.rotation[:2, :2]
    tracks.mean[rows, :2] = tracks.mean[rows, :2] @ turn.T + viewpoint.translation[:2]
    tracks.covariance[rows, :2, :2] = turn @ tracks.covariance[rows, :2, :2] @ turn.T
