"""Apply what is known of the sensors' errors to the rig, the measurements and the regions."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from fusion_nodes.audiovisual.core.estimates import Source
from fusion_nodes.audiovisual.core.measurements import Blobs, Delays
from fusion_nodes.audiovisual.core.registration.adjustment import SHIFT, STATES, TIME, TURN
from fusion_nodes.audiovisual.core.registration.readings import Sources, talker_of
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import exp_rotation, skew
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.rig import Camera, MicrophoneArray, Rig

_IDENTITY = np.eye(3)
_ACCELERATION = 0.5
"""m/s², of a source over the time by which a sensor is late."""
_PARALLEL = 0.05
"""Radians. Rays that are more alike give too little of the range for their errors to move it."""


def moved_camera(camera: Camera, states: Array) -> Camera:
    if not states[:TIME].any():
        return camera
    turned = exp_rotation(states[TURN]) @ camera.rig_from_camera.rotation
    pose = Transform(turned, camera.position + states[SHIFT])
    return dataclasses.replace(camera, rig_from_camera=pose)


def moved_array(array: MicrophoneArray, states: Array) -> MicrophoneArray:
    if not states[:TIME].any():
        return array
    arms = (array.positions - array.centre) @ exp_rotation(states[TURN]).T
    return dataclasses.replace(array, positions=array.centre + states[SHIFT] + arms)


def moved_rig(rig: Rig, states: Mapping[str, Array]) -> Rig:
    if not any(own[:TIME].any() for own in states.values()):
        return rig
    return dataclasses.replace(
        rig,
        cameras={name: moved_camera(own, states[name]) for name, own in rig.cameras.items()},
        arrays={name: moved_array(own, states[name]) for name, own in rig.arrays.items()},
    )


def blobs_at_stamp(camera: Camera, blobs: Blobs, time: float, sources: Sources) -> Blobs:
    """Move blobs that hold `time` seconds after their stamp to it, as their nearest tracks move."""
    now, then = camera.to_optical(sources.places), camera.to_optical(sources.after(time))
    ahead = np.flatnonzero(np.minimum(now[:, 2], then[:, 2]) > 1e-2)
    if not len(ahead):
        return blobs
    points, slopes, _ = camera.lens.normalise(blobs.pixels, blobs.rectified)
    apart = points[:, None] - then[ahead, :2] / then[ahead, 2:]
    rows = ahead[(apart * apart).sum(axis=2).argmin(axis=1)]
    steps = now[rows, :2] / now[rows, 2:] - then[rows, :2] / then[rows, 2:]
    across = (np.eye(2, 3) - points[:, :, None] * (0, 0, 1)) / then[rows, 2:, None]
    gradients = slopes @ across @ camera.rig_from_camera.rotation.T
    doubt = gradients @ _travel_spreads(sources, time)[rows] @ gradients.swapaxes(1, 2)
    pixels = blobs.pixels + (slopes @ steps[..., None])[..., 0]
    return dataclasses.replace(blobs, pixels=pixels, covariances=blobs.covariances + doubt)


def delays_at_stamp(rig: Rig, delays: Delays, time: float, sources: Sources) -> Delays:
    """The same for a window of delays, as its likeliest talker moves."""
    row = talker_of(rig, delays, sources._replace(places=sources.after(time)), False)
    slopes = rig.delay_jacobian(sources.after(time / 2)[row], delays.pairs)
    doubt = ((slopes @ _travel_spreads(sources, time)[row]) * slopes).sum(axis=1)
    values = delays.delays - time * slopes @ sources.velocities[row]
    return dataclasses.replace(delays, delays=values, variances=delays.variances + doubt)


def _travel_spreads(sources: Sources, time: float) -> Array:
    return time**2 * sources.speed_spreads + (_ACCELERATION * time**2 / 2) ** 2 * np.eye(3)


def other_kind_of_ray(camera: Camera, places: Array) -> Array:
    """Return by how much places (k, 3) would seem to move, were raw pixels read as rectified."""
    optical = camera.to_optical(places)
    points = camera.lens.normalise(camera.project(places), rectified=True)[0]
    return (points * optical[:, 2:] - optical[:, :2]) @ camera.frame[:2]


def widened(
    sources: list[Source], origins: Array, precisions: Array, covariance: Array, rivals: Array
) -> list[Source]:
    """Add what is unknown of the errors of the sensors that fix sources: no averaging removes it.

    They lie at `origins` (s, 3), and `covariance` is that of their states. `precisions` (k, s) are
    in 1/rad², and 0 for a sensor that has no part in a source. A region also reaches to where its
    source is if each sensor finds it moved by `rivals` (k, s, 3).
    """
    offsets = np.array([source.position for source in sources])[:, None] - origins
    squares = (offsets * offsets).sum(axis=2)[..., None, None] + 1e-12
    weights = precisions[..., None, None] / squares
    pulls = weights * (_IDENTITY - offsets[..., None] * offsets[..., None, :] / squares)
    weakest = np.where(weights > 0, weights, np.inf).min(axis=1)
    shares = np.linalg.inv(pulls.sum(axis=1) + _PARALLEL**2 * weakest * _IDENTITY)[:, None] @ pulls
    velocities = [np.zeros(3) if own.velocity is None else own.velocity for own in sources]
    slopes = np.empty((*offsets.shape, STATES))
    slopes[..., SHIFT], slopes[..., TURN] = _IDENTITY, skew(-offsets)
    slopes[..., TIME] = -np.array(velocities)[:, None]
    moves = (shares @ slopes).swapaxes(1, 2).reshape(len(sources), 3, -1)
    apart = (shares @ rivals[..., None]).sum(axis=1)
    added = moves @ covariance @ moves.swapaxes(1, 2) + apart * apart.swapaxes(1, 2) / 4
    added = (added + added.swapaxes(1, 2)) / 2
    rays = np.array([source.position - source.bearing_origin for source in sources])[:, None]
    squares = rays @ rays.swapaxes(1, 2) + 1e-12
    across = _IDENTITY - rays * rays.swapaxes(1, 2) / squares
    return [
        dataclasses.replace(
            source,
            covariance=source.covariance + more,
            bearing_covariance=source.bearing_covariance + turns,
        )
        for source, more, turns in zip(
            sources, added, across @ added @ across / squares, strict=True
        )
    ]
