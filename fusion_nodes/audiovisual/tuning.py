"""A room's lasting corrections: the localiser's own estimate, over a whole recording."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from fusion_nodes.audiovisual import Rig, SensorHealth
from fusion_nodes.audiovisual.core.registration.corrections import moved_array, moved_camera
from fusion_nodes.audiovisual.core.registration.health import OFFSETS, PARAMETERS

_PASSES = 3
_WHOLE_RUN = {"health_places": 500, "correct_sensors": True, "filter": True, "method": "joint"}


def tune(
    play: Callable[[Mapping[str, Any]], Mapping[str, SensorHealth]],
) -> tuple[dict[str, Any], list[str]]:
    """Return the parameters that correct a room's sensors, and a line about each sensor.

    `play` runs the recording with these further parameters, and judges the sensors. Each pass
    starts from the last one's corrections, so that a large fault spoils none of the matches.
    """
    values, notes = dict[str, Any](), dict[str, str]()
    for _ in range(_PASSES):
        sensors = play(_WHOLE_RUN | values)
        found = {name: own for name, own in sensors.items() if not own.disputed_with}
        for name, health in sensors.items():
            if health.problems or not any(key.startswith(f"{name}.") for key in values):
                notes[name] = health.summary(with_remedy=name not in found)
        for name, health in found.items():
            values |= {
                f"{name}.{key}": round(value, 4)
                for key, offset in zip(PARAMETERS, OFFSETS, strict=True)
                if f"{name}.{key}" in values and (value := health.correction[offset]) is not None
            }
            values |= {f"{name}.{key}": value for key, value in health.parameters.items()}
        if not any(health.parameters for health in found.values()):
            break
    return values, [f"{name}: {line}" for name, line in notes.items()]


def folded(
    rig: Rig, values: Mapping[str, Any], live: Collection[str]
) -> tuple[Rig, dict[str, Any]]:
    """Put into a rig the parameters that it can hold; return it, and the other parameters."""
    rest = dict(values)

    def taken(name: str, sensor: Any, move: Callable[..., Any]) -> Any:
        if name in live:
            return sensor
        mounting = np.array([rest.pop(f"{name}.{key}", 0.0) for key in PARAMETERS[:-1]], float)
        keys = "time_offset", "noise_scale"
        own = {key: rest.pop(f"{name}.{key}", getattr(sensor, key)) for key in keys}
        return dataclasses.replace(move(sensor, mounting), **own)

    cameras = {name: taken(name, own, moved_camera) for name, own in rig.cameras.items()}
    arrays = {name: taken(name, own, moved_array) for name, own in rig.arrays.items()}
    return dataclasses.replace(rig, cameras=cameras, arrays=arrays), rest
