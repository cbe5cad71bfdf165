"""Point out the likely mistakes in a rig, and in data, that are valid as they stand."""

import numpy as np

from fusion_nodes.audiovisual.core.estimates import Scene
from fusion_nodes.audiovisual.core.observations import Peaks, Sightings
from fusion_nodes.sensors.rig import Camera, Rig

_ENOUGH = 20
"""Steps that must show a mistake."""
_SLACK = 0.01
"""Metres of path difference."""


class Mistakes:
    """Watches the steps for delays of the wrong sign, and for cameras that never coincide."""

    def __init__(self) -> None:
        self._reversed: dict[str, int] = {}
        self._apart: set[str] = set()
        self._apart_steps = 0
        self._rig_hints: tuple[Rig | None, list[str]] = None, []

    def note(self, sightings: Sightings, peaks: Peaks, scene: Scene, unfiltered: bool) -> None:
        cameras = {sightings.sensors[slot] for slot in sightings.slots.tolist()}
        if unfiltered and len(cameras) == 1:
            self._apart |= cameras
            self._apart_steps += 1
        elif len(cameras) > 1:
            self._apart, self._apart_steps = set(), 0
        seen = [s.position for s in scene.estimates if cameras & s.sensors.keys()]
        if not seen or not len(peaks):
            return
        errors = (
            peaks.path_errors(np.array(seen), np.arange(len(peaks))[None])[0] * peaks.deviations
        )
        limits, arrays = 9 * peaks.deviations**2 + _SLACK**2, np.array(peaks.sensors)[peaks.slots]
        fits = np.array([errors, errors + 2 * peaks.paths]) ** 2 < limits
        for array in set(peaks.sensors):
            as_given, mirrored = 2 * fits[..., arrays == array].sum(axis=2).max(
                axis=1
            ) > peaks.sensors.count(array)
            change = -2 if as_given else int(mirrored)
            self._reversed[array] = min(max(self._reversed.get(array, 0) + change, 0), 2 * _ENOUGH)

    def hints(self, rig: Rig) -> list[str]:
        if self._rig_hints[0] is not rig:
            self._rig_hints = rig, rig_hints(rig)
        hints = self._rig_hints[1] + [
            f"the delays of {array} fit the source that is seen only with their sign reversed: a"
            " delay is arrival at mic_a minus arrival at mic_b"
            for array, count in self._reversed.items()
            if count >= _ENOUGH
        ]
        if len(self._apart) > 1 and self._apart_steps >= 5 * _ENOUGH:
            hints.append("the cameras never share a stamp, so only the filter can combine them")
        return hints


def rig_hints(rig: Rig) -> list[str]:
    """Return one line for each likely mistake, with its remedy."""
    hints = []
    for name, camera in rig.cameras.items():
        if _looks_like_body_frame(camera) and "optical" not in rig.frame_id:
            hints.append(
                f"camera {name} looks upwards: is its pose that of a body frame (x forward, z up)?"
                " Give the optical frame (z forward, y down): a level camera that looks along x"
                " has the quaternion [-0.5, 0.5, -0.5, 0.5]"
            )
        elif rig.bounds is not None:
            shares = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 3), axis=-1)
            if not camera.sees(rig.bounds.low + shares * (rig.bounds.high - rig.bounds.low)).any():
                hints.append(
                    f"camera {name} sees nothing within the bounds: check that its quaternion is"
                    " x, y, z, w, that its pose is the camera's in the rig, and the units"
                )
    for name, array in rig.arrays.items():
        width = float(np.ptp(array.positions, axis=0).max())
        if width > 15:
            hints.append(f"array {name} is {width:g} m wide: are its positions in millimetres?")
    places = [camera.position for camera in rig.cameras.values()]
    if places and np.ptp(places, axis=0).max() > 900:
        hints.append("the cameras are over 900 m apart: are their positions in millimetres?")
    if not 300 <= rig.speed_of_sound <= 1600:
        hints.append(f"speed_of_sound is {rig.speed_of_sound:g} m/s, but about 343 in air")
    if rig.calibration_error >= 1:
        hints.append(f"calibration_error is {rig.calibration_error:g}: it is read as metres")
    return hints


def _looks_like_body_frame(camera: Camera) -> bool:
    """A body frame's z points up and its y is level; an upright optical frame's y never is."""
    heights = camera.rig_from_camera.rotation[2]
    return bool(heights[2] > 0.5 and abs(heights[1]) < 0.15)
