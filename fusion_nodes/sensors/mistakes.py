"""Refuse a rig that seems to be in another unit or in other axes, unless it says that it is not.

No measurement shows either mistake to one camera, and none shows a wrong scale to several.
"""

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.sensors.rig import Camera, Rig

BODY_FROM_OPTICAL = Transform.from_quaternion([-0.5, 0.5, -0.5, 0.5], [0, 0, 0])

_WIDEST_ARRAY, _WIDEST_RIG = 15.0, 900.0
_LEVEL, _UPWARDS = 0.15, 0.5
"""Sines of an axis's elevation."""
_CLEARLY = 4.0


def refuse_mistakes(rig: Rig) -> None:
    if not rig.surely_metres and (cause := oversize(rig)):
        raise InputError(
            f"{cause}, as if in millimetres; give the rig's length_unit: mm, cm, or m if it is so"
        )
    for name, camera in rig.cameras.items():
        refuse_body_frame(name, camera, rig)


def refuse_body_frame(name: str, camera: Camera, rig: Rig) -> None:
    if not camera.surely_optical and seems_body_frame(camera, rig):
        raise InputError(
            f"camera {name} looks upwards or lies on its side, as if its pose were a body frame's "
            "(x forward, z up); give it axes: body, or axes: optical if it is mounted so"
        )


def oversize(rig: Rig) -> str:
    """Say what is too large to be in metres, if anything is."""
    for name, array in rig.arrays.items():
        if (width := np.ptp(array.positions, axis=0).max()) > _WIDEST_ARRAY:
            return f"array {name} is {width:g} m wide"
    places = [*(camera.position for camera in rig.cameras.values()), *rig.microphones.values()]
    if places and (width := np.ptp(places, axis=0).max()) > _WIDEST_RIG:
        return f"the sensors are {width:g} m apart"
    if rig.bounds and (width := (rig.bounds.high - rig.bounds.low).min()) > _WIDEST_RIG:
        return f"the bounds are at least {width:g} m each way"
    return ""


def seems_body_frame(camera: Camera, rig: Rig) -> bool:
    """A body frame's y is level and its z is not down; an upright optical frame's y points down."""
    axes = camera.rig_from_camera.rotation
    _, y, z = axes[2].tolist()
    if abs(y) > _LEVEL or z < -_LEVEL or _is_optical(rig, camera):
        return False
    as_body, given = (_within_bounds(camera, axis, rig) for axis in axes.T[::2])
    # Few cameras look upwards, so the bounds must speak clearly for one.
    return _CLEARLY * as_body >= given if z > _UPWARDS else as_body > given


def _within_bounds(camera: Camera, direction: Array, rig: Rig) -> float:
    """Return the metres for which a ray from a camera stays within the rig's bounds."""
    chord = rig.bounds.chord(camera.position, direction) if rig.bounds else None
    return chord[1] - chord[0] if chord else 0.0


def _is_optical(rig: Rig, camera: Camera) -> bool:
    """Say whether the rig's frame is a camera's own, as a stereo calibration leaves it.

    ROS names optical frames so, and body frames `link`.
    """
    poses = (own.rig_from_camera for own in (camera, *rig.cameras.values()))
    at_origin = any(not pose.translation.any() and pose.rotation.trace() == 3 for pose in poses)
    return "optical" in rig.frame_id or (at_origin and "link" not in rig.frame_id)
