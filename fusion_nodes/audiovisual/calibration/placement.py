"""The error that a rig can reach across its room, and better places for its sensors.

The error is the root of the covariance's trace, the measure of Kelly et al., section 4.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.parameters import check_parameters, parameter
from fusion_nodes.progress import progress
from fusion_nodes.sensors.rig import Box, Camera, MicrophoneArray, Rig

Sensor = Camera | MicrophoneArray

_THIN = 0.2
"""Metres. Along an axis whose bounds are closer than this, the position counts as known."""
_MOUTH_HEIGHT = 1.6
_WALL_GAP = 0.05
_SPOTS_PER_WALL = 8
_PANS = (-0.4, -0.2, 0.0, 0.2, 0.4)
_ROUNDS = 4
_UPPER = np.triu_indices(3)


@dataclass(frozen=True)
class CoverageParameters:
    """The noise that a prediction assumes. The defaults are the paper's."""

    pixel_sd: float = parameter(2.236, "Error of a blob.", unit="px", minimum=1e-3, maximum=1e4)
    delay_sd: float = parameter(2.083e-5, "Error of a delay.", unit="s", minimum=1e-9, maximum=0.01)

    def __post_init__(self) -> None:
        check_parameters(self)


def room_of(rig: Rig) -> Box:
    """Return the rig's bounds, which a map cannot do without."""
    if rig.bounds is None:
        raise InputError("the rig has no bounds; add them, as bounds: {min: [...], max: [...]}")
    return rig.bounds


def usual_height(room: Box) -> float:
    """Return the height of a standing person's mouth, or the middle of a room too low for one."""
    low, high = float(room.low[2]), float(room.high[2])
    return low + _MOUTH_HEIGHT if _MOUTH_HEIGHT + 0.2 < high - low < 10 else (low + high) / 2


def floor_grid(room: Box, height: float, cells: int) -> Array:
    """Return the middles (rows along y, columns along x, 3) of about `cells` cells at `height`."""
    extent = room.high[:2] - room.low[:2]
    counts = np.clip(np.round(extent / math.sqrt(extent.prod() / cells)), 1, cells).astype(int)
    x, y = (room.low[i] + extent[i] * (np.arange(n) + 0.5) / n for i, n in enumerate(counts))
    return np.stack([*np.meshgrid(x, y), np.full((len(y), len(x)), height)], axis=-1)


def predicted_errors(
    rig: Rig, points: Array, parameters: CoverageParameters | None = None
) -> dict[str, Array]:
    """Return one frame's error in metres at points (..., 3), by `audio`, `video` and `both`.

    It is infinite where the sensors leave the point open. Occlusion and echoes are not modelled.
    """
    noise, flat = parameters or CoverageParameters(), points.reshape(-1, 3)
    audio, video = (
        sum((_information(rig, s, flat, noise) for s in sensors.values()), np.zeros((6, len(flat))))
        for sensors in (rig.arrays, rig.cameras)
    )
    senses = {"audio": audio, "video": video, "both": audio + video}
    return {name: _error(rig, total).reshape(points.shape[:-1]) for name, total in senses.items()}


def _information(rig: Rig, sensor: Sensor, points: Array, noise: CoverageParameters) -> Array:
    """Return the upper triangle (6, n) of one sensor's Fisher information at each point, in
    1/m²."""
    if isinstance(sensor, Camera):
        seen = sensor.sees(points)
        slopes = np.zeros((len(points), 2, 3))
        slopes[seen] = sensor.jacobian(points[seen]) / noise.pixel_sd
    else:
        offsets = points[:, None] - sensor.positions
        units = offsets / np.maximum(np.linalg.norm(offsets, axis=-1, keepdims=True), 1e-9)
        # The sum over all pairs of (a - b)(a - b)ᵀ is n times the scatter about the mean.
        slopes = (units - units.mean(axis=1, keepdims=True)) * math.sqrt(len(sensor.names))
        slopes /= rig.speed_of_sound * noise.delay_sd
    return (slopes[..., _UPPER[0]] * slopes[..., _UPPER[1]]).sum(axis=1).T / sensor.noise_scale**2


def _error(rig: Rig, information: Array) -> Array:
    """Return the error (...) that upper triangles (6, ...) of information leave."""
    xx, xy, xz, yy, yz, zz = information
    largest = math.inf
    if rig.bounds is not None:
        extent = rig.bounds.high - rig.bounds.low
        known = np.where(extent < _THIN, 12 / extent**2, 0.0)
        xx, yy, zz = xx + known[0], yy + known[1], zz + known[2]
        largest = float(np.linalg.norm(extent))
    minors = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    determinant = xx * minors[0] - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    fixed = determinant > 1e-13 * (xx + yy + zz) ** 3
    trace = np.abs(sum(minors)) / np.where(fixed, determinant, 1.0)
    error = np.sqrt(trace + 3 * rig.calibration_error**2)
    return np.where(fixed & (error < largest), error, np.inf)


def suggest_places(rig: Rig, height: float, parameters: CoverageParameters | None = None) -> Rig:
    """Return the rig with its sensors on the walls of its bounds, wherever that lowers the error.

    One sensor at a time takes its best place, until none gains. Each sense counts alone and
    with the other, since either may fail. The result is never worse than `rig` by that measure.
    """
    room, noise = room_of(rig), parameters or CoverageParameters()
    heights = np.clip([height - 0.4, height], room.low[2], room.high[2])
    points = np.concatenate([floor_grid(room, z, 200).reshape(-1, 3) for z in heights])
    for region in rig.ignore.values():
        points = points[~region.contains(points)]
    if not len(points):
        raise InputError("the regions to ignore fill the whole room")
    sensors: dict[str, Sensor] = {**rig.cameras, **rig.arrays}
    options = {name: [sensor, *_on_walls(sensor, room, height)] for name, sensor in sensors.items()}
    tables = {
        name: np.stack([_information(rig, o, points, noise) for o in choices], 1).astype(np.float32)
        for name, choices in options.items()
    }
    places = {name: np.array([_place(o) for o in choices]) for name, choices in options.items()}
    chosen = dict.fromkeys(sensors, 0)
    for _ in range(_ROUNDS):
        before = dict(chosen)
        for name in progress(sensors, "placing"):
            costs = _costs(rig, name, tables, chosen)
            for other in sensors.keys() - {name}:
                if (other in rig.cameras) == (name in rig.cameras):
                    taken = (
                        np.linalg.norm(places[name] - places[other][chosen[other]], axis=1) < 0.3
                    )
                    costs[taken & (np.arange(len(costs)) != chosen[name])] = np.inf
            # A gain of less than 2% is not worth moving a sensor.
            if costs.min() < costs[chosen[name]] - 0.02:
                chosen[name] = int(costs.argmin())
        if chosen == before:
            break
    best = {name: options[name][index] for name, index in chosen.items()}
    return dataclasses.replace(
        rig,
        cameras={name: sensor for name, sensor in best.items() if isinstance(sensor, Camera)},
        arrays={name: sensor for name, sensor in best.items() if not isinstance(sensor, Camera)},
    )


def _costs(rig: Rig, name: str, tables: dict[str, Array], chosen: dict[str, int]) -> Array:
    """Return the cost of each of one sensor's options, with all others where they now are."""
    room = room_of(rig)
    useless = 0.1 * float(np.linalg.norm(room.high - room.low))
    costs = np.zeros(tables[name].shape[1])
    for allies in (rig.cameras if name in rig.cameras else rig.arrays, tables):
        others = sum(tables[o][:, chosen[o], None].astype(float) for o in allies if o != name)
        errors = _error(rig, tables[name].astype(float) + others)
        costs += np.log(np.minimum(errors, useless).mean(axis=1))
    return costs


def _place(sensor: Sensor) -> Array:
    return sensor.position if isinstance(sensor, Camera) else sensor.centre


def _on_walls(sensor: Sensor, room: Box, height: float) -> list[Sensor]:
    low, high = room.low[:2], room.high[:2]
    corners = np.array([low, [high[0], low[1]], high, [low[0], high[1]], low])
    shares = np.arange(_SPOTS_PER_WALL)[:, None] / _SPOTS_PER_WALL
    options: list[Sensor] = []
    for wall in range(4):
        for spot in corners[wall] + shares * (corners[wall + 1] - corners[wall]):
            if isinstance(sensor, Camera):
                options += _cameras_at(sensor, spot, room, height)
            else:
                options += _arrays_at(sensor, spot, wall * math.pi / 2, room)
    return options


def _inside(room: Box, place: Array, below: Array | float, above: Array | float) -> Array:
    """Move a place until a body that reaches `below` and `above` it is clear of the walls."""
    low, high = room.low + below + _WALL_GAP, room.high - above - _WALL_GAP
    return np.where(low <= high, np.clip(place, low, np.maximum(high, low)), (low + high) / 2)


def _cameras_at(camera: Camera, spot: Array, room: Box, height: float) -> list[Camera]:
    """Hang a camera high, where people hide each other least, facing about the room's middle."""
    place = _inside(room, np.array([*spot, room.high[2]]), 0.1, 0.1)
    ahead = np.array([*(room.low[:2] + room.high[:2]) / 2, height - 0.2]) - place
    if np.linalg.norm(ahead) < 1e-6:
        return []
    poses = [
        Camera.looking_at(camera.lens, place, place + exp_rotation([0, 0, pan]) @ ahead)
        for pan in _PANS
    ]
    return [dataclasses.replace(camera, rig_from_camera=pose.rig_from_camera) for pose in poses]


def _arrays_at(array: MicrophoneArray, spot: Array, yaw: float, room: Box) -> list[MicrophoneArray]:
    """Turn an array about the vertical until it lies along the wall, at three heights."""
    shape = array.positions - array.centre
    widest = np.linalg.eigh(shape[:, :2].T @ shape[:, :2])[1][:, 1]
    shape = shape @ exp_rotation([0, 0, yaw - math.atan2(widest[1], widest[0])]).T
    heights = room.low[2] + np.array([0.35, 0.6, 0.85]) * (room.high[2] - room.low[2])
    places = [_inside(room, np.array([*spot, z]), -shape.min(0), shape.max(0)) for z in heights]
    return [dataclasses.replace(array, positions=shape + place) for place in places]
