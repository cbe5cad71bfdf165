"""What a calibration returns."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fusion_nodes.audiovisual.calibration.bundle import POSE, Bundle, Views
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.sensors.rig import Rig

_MAX_SD_ANGLE = 0.05
"""The largest standard deviation, in radians, of a camera's orientation, and of its position
over its distance from the points."""


@dataclass(frozen=True, eq=False)
class SensorFit:
    """How well one sensor is known: standard deviations (3,) along and about the rig's axes.

    `residual` is the root mean square misfit, in pixels or seconds, of the `used` measurements
    out of `given`. `time_offset_sd` is in seconds, for arrays.
    """

    position_sd: Array
    rotation_sd: Array
    residual: float
    used: int
    given: int
    time_offset_sd: float = 0.0


@dataclass(frozen=True, eq=False)
class Calibration:
    """A rig, and the fit of each camera and array that was calibrated.

    `held_out` holds the 3D errors, in metres, of points that the fit had not seen, and
    `held_out_pixels` their errors in the images.
    """

    rig: Rig
    cameras: dict[str, SensorFit] = field(default_factory=dict)
    arrays: dict[str, SensorFit] = field(default_factory=dict)
    held_out: Array = field(default_factory=lambda: np.empty(0))
    held_out_pixels: Array = field(default_factory=lambda: np.empty(0))
    notes: tuple[str, ...] = ()
    speed_sd: float = 0.0
    """Of the rig's speed of sound, in m/s, where that was fitted."""


@contextlib.contextmanager
def refusing_singular_fits(remedy: str) -> Iterator[None]:
    """Let trial steps overflow quietly, and turn a fit that breaks down into a refusal."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise InputError(f"the data cannot determine the rig; {remedy}") from error


def camera_fits(
    names: list[str], bundle: Bundle, views: Views, given: Array, remedy: str
) -> dict[str, SensorFit]:
    """Describe each camera of a bundle, or refuse with `remedy` if one is barely determined."""
    fits = {}
    for index, (name, camera) in enumerate(zip(names, bundle.cameras, strict=True)):
        seen, deviations = views.seen[index], bundle.deviations(index)
        points = bundle.points[seen]
        distance = np.median(np.linalg.norm(points - camera.position, axis=1))
        position, rotation = deviations[:3], deviations[3:POSE]
        if not max(position.max() / distance, rotation.max()) < _MAX_SD_ANGLE:
            raise InputError(
                f"the data cannot determine camera {name} (±{position.max():.2g} m, "
                f"±{np.degrees(rotation.max()):.2g}°); {remedy}"
            )
        errors = camera.project(points) - views.pixels[index, seen]
        residual = float(np.sqrt((errors**2).mean()))
        fits[name] = SensorFit(position, rotation, residual, int(seen.sum()), int(given[index]))
    return fits
