"""The corrections that a user has made lasting, and the statuses that offer more."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fusion_nodes.audiovisual.core.registration.health import OFFSETS, SensorHealth
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.parameters import parameter
from fusion_nodes.streams.status import ERROR, HEALTH, OK, WARN, Status, told


def _shift(axis: str) -> float:
    return parameter(0.0, f"Shifts it along the rig's {axis}.", unit="m", minimum=-1e3, maximum=1e3)


def _turn(axis: str) -> float:
    doc = f"Turns it on the spot: the part of a rotation vector along the rig's {axis}."
    return parameter(0.0, doc, unit="rad", minimum=-math.tau, maximum=math.tau)


@dataclass(frozen=True)
class CorrectionParameters:
    """What each camera and array has, under its name."""

    noise_scale: float = parameter(
        1.0, "Multiplies the standard deviations that it states.", minimum=1e-3, maximum=1e3
    )
    correction_x: float = _shift("x")
    correction_y: float = _shift("y")
    correction_z: float = _shift("z")
    correction_roll: float = _turn("x")
    correction_pitch: float = _turn("y")
    correction_yaw: float = _turn("z")

    @property
    def mounting(self) -> Array:
        """The shift, then the turn."""
        return np.array(dataclasses.astuple(self)[1:])


@dataclass(frozen=True)
class ArrayParameters:
    """What each array has, under its name."""

    reversed: bool = parameter(False, "Its delays are arrival at mic_b minus arrival at mic_a.")


def health_status(health: SensorHealth) -> Status:
    values = {}
    for key in OFFSETS:
        values[f"correction {key}"] = told(health.correction[key])
        values[f"sd {key}"] = told(health.sd[key])
    values["noise scale"] = told(health.noise_scale)
    values["sd noise scale"] = told(health.noise_scale_sd)
    values["disputed with"], values["remedy"] = ", ".join(health.disputed_with), health.remedy
    level = ERROR if health.left_out else WARN if health.problems else OK
    return Status(HEALTH + health.name, level, health.summary(), values)


def health_entry(health: SensorHealth) -> dict[str, Any]:
    """Return a sensor's part of the `--health` file."""
    more = {"remedy": health.remedy, "summary": health.summary(), "alarm": bool(health.problems)}
    return dataclasses.asdict(health) | more
