"""The track fuser's parameters."""

import math
from dataclasses import dataclass

from fusion_nodes.errors import InputError
from fusion_nodes.parameters import check_parameters, parameter

METHOD_NAMES = (
    "mixture",
    "mixture-exact",
    "regular",
    "shape-mean",
    "mmgw-lin",
    "heuristic",
    "mmgw-mc",
)


@dataclass(frozen=True)
class FuserParameters:
    """How tracks are predicted, paired, fused and kept."""

    method: str = parameter("mixture", "The rule that fuses ellipses.", choices=METHOD_NAMES)
    correlation: str = parameter(
        "unknown",
        "How the sensors' errors are related; unknown fuses by covariance intersection.",
        choices=("unknown", "independent"),
    )
    timeout: float = parameter(
        0.5,
        "What nobody reports is predicted this long, or 2.5 periods of a slower sensor.",
        unit="s",
        above=0.0,
        maximum=3600.0,
    )
    id_memory: float = parameter(
        2.0,
        "An object that is seen again within this time gets its old id.",
        unit="s",
        minimum=0.0,
        maximum=3600.0,
    )
    gate: float = parameter(
        30.0,
        "The largest squared Mahalanobis distance at which two tracks can be one object.",
        minimum=1.0,
        maximum=1e6,
    )
    min_score: float = parameter(
        0.5,
        "A scored track that only one sensor sees is held back below this existence score.",
        minimum=0.0,
        maximum=1.0,
    )
    acceleration_sd: float = parameter(
        3.0,
        "How hard vehicles accelerate; people reach a third.",
        unit="m/s^2",
        minimum=0.0,
        maximum=1e3,
    )
    turn_rate_sd: float = parameter(
        0.3, "How fast objects turn.", unit="rad/s", minimum=0.0, maximum=1e2
    )
    speed_sd: float = parameter(
        10.0,
        "How fast an object may move whose velocity is neither given nor inferred yet.",
        unit="m/s",
        above=0.0,
        maximum=1e4,
    )
    object_radius: float = parameter(
        0.0,
        "How far apart detected points of no known class may lie on one object; 0: it is a point.",
        unit="m",
        minimum=0.0,
        maximum=1e3,
    )
    correct_sensors: bool = parameter(
        True, "Correct each sensor's mounting, clock and noise by what the data show."
    )
    reference_sensor: str = parameter(
        "", "A sensor whose mounting and clock are taken as right. Empty: most sensors are."
    )

    def __post_init__(self) -> None:
        check_parameters(self)


def _noise(default: float, doc: str, unit: str) -> float:
    return parameter(default, doc, unit=unit, minimum=0.0, maximum=1e4)


def _correction(doc: str, unit: str, limit: float) -> float:
    return parameter(0.0, doc, unit=unit, minimum=-limit, maximum=limit)


@dataclass(frozen=True)
class SensorParameters:
    """What the fuser is told about one sensor. Places and angles are in the sensor's frame."""

    velocity: str = parameter(
        "ground",
        "Whether velocities and yaw rates are over ground, or relative to the sensor's frame.",
        choices=("ground", "relative"),
    )
    ignore: tuple[str, ...] = parameter(
        (),
        "Values that the sensor fills in without measuring them.",
        choices=("id", "yaw", "heading", "size", "velocity", "yaw_rate", "z", "score", "label"),
    )
    position_sd: float = _noise(0.0, "Position noise, where a track gives none; 0: unset.", "m")
    range_sd_per_metre: float = _noise(
        0.0, "Position noise along the line of sight that adds to position_sd, by range.", "m/m"
    )
    bearing_sd: float = _noise(
        0.0, "Position noise across the line of sight that adds to position_sd, by range.", "rad"
    )
    yaw_sd: float = _noise(0.0, "Yaw noise, where a track gives none; 0: unset.", "rad")
    size_sd: float = _noise(0.0, "Noise of a semi-axis, where a track gives none; 0: unset.", "m")
    velocity_sd: float = _noise(1.0, "Velocity noise, where a track gives none.", "m/s")
    yaw_rate_sd: float = _noise(0.2, "Yaw rate noise, where a track gives none.", "rad/s")
    range_rate_sd: float = parameter(
        0.2, "Doppler noise, where none is given.", unit="m/s", minimum=1e-6, maximum=1e4
    )
    box_sd: float = parameter(
        0.06, "Noise of an image box's edges, as a share of its size.", minimum=1e-4, maximum=10.0
    )
    z_sd: float = parameter(
        0.3, "Noise of z and height, where a track gives none.", unit="m", minimum=1e-6, maximum=1e4
    )
    position_variance_scale: float = parameter(
        1.0,
        "Multiplies the position's covariance, for a sensor that is overconfident.",
        minimum=1e-4,
        maximum=1e6,
    )
    correction_x: float = _correction("Shifts the tracks, after correction_yaw.", "m", 1e6)
    correction_y: float = _correction("Shifts the tracks, after correction_yaw.", "m", 1e6)
    correction_yaw: float = _correction("Turns the tracks about the origin.", "rad", math.tau)
    clock_sd: float = parameter(
        0.0,
        "How far its stamps may be off, as with a guessed time_offset; 0: likely not at all.",
        unit="s",
        minimum=0.0,
        maximum=1.0,
    )
    field_of_view: tuple[float, ...] = parameter(
        (),
        "Right and left bearing (rad), then least and greatest range (m). Empty: it is learnt.",
        lengths=(0, 4),
    )
    detection_probability: float = parameter(
        0.9,
        "The chance that the sensor reports an object that it has in clear view.",
        minimum=0.0,
        maximum=0.999,
    )
    clutter: float = parameter(
        0.0,
        "False detections in each list. Above 0, those with no score wait to be confirmed.",
        minimum=0.0,
        maximum=1e4,
    )
    score_gain: float = parameter(
        1.0, "Multiplies the log-odds of its scores, to calibrate them.", minimum=0.0, maximum=1e3
    )
    score_offset: float = parameter(0.0, "Then adds to them.", minimum=-1e3, maximum=1e3)
    trusted: bool = parameter(False, "No other sensor's silence counts against what it reports.")

    def __post_init__(self) -> None:
        check_parameters(self)
        if self.field_of_view:
            right, left, near, far = self.field_of_view
            if not (0 < left - right <= math.tau + 0.01 and 0 <= near < far):
                raise InputError(
                    f"parameter field_of_view is {list(self.field_of_view)}, but needs a right "
                    "bearing up to 2π below the left one, in radians, and ranges that increase"
                )
