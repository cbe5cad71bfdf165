"""Point out the likely mistakes in a rig, and in data, that are valid as they stand."""

import numpy as np

from fusion_nodes.audiovisual.core.observations import Sightings
from fusion_nodes.sensors.rig import Rig

_ENOUGH = 100
"""Steps that must show a mistake."""
_SHARES = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 3), axis=-1)


class Mistakes:
    """Watches the steps for cameras that never coincide."""

    def __init__(self) -> None:
        self._apart: set[str] = set()
        self._apart_steps = 0
        self._rig_hints: tuple[Rig | None, list[str]] = None, []

    def note(self, sightings: Sightings, unfiltered: bool) -> None:
        cameras = {sightings.sensors[slot] for slot in sightings.slots.tolist()}
        if unfiltered and len(cameras) == 1:
            self._apart |= cameras
            self._apart_steps += 1
        elif len(cameras) > 1:
            self._apart, self._apart_steps = set(), 0

    def hints(self, rig: Rig) -> list[str]:
        if self._rig_hints[0] is not rig:
            self._rig_hints = rig, rig_hints(rig)
        hints = list(self._rig_hints[1])
        if len(self._apart) > 1 and self._apart_steps >= _ENOUGH:
            hints.append("the cameras never share a stamp, so only the filter can combine them")
        return hints


def rig_hints(rig: Rig) -> list[str]:
    """Return one line for each likely mistake, with its remedy."""
    hints, box = [], rig.bounds
    for name, camera in rig.cameras.items():
        if box and not camera.sees(box.low + _SHARES * (box.high - box.low)).any():
            hints.append(
                f"camera {name} sees nothing within the bounds: check that its quaternion is"
                " x, y, z, w, that its pose is the camera's in the rig, and the units"
            )
    if not 300 <= rig.speed_of_sound <= 1600:
        hints.append(f"speed_of_sound is {rig.speed_of_sound:g} m/s, but about 343 in air")
    if rig.calibration_error >= 1:
        hints.append(f"calibration_error is {rig.calibration_error:g}: it is read as metres")
    return hints
