"""The pose estimator's parameters."""

from dataclasses import dataclass

from fusion_nodes.parameters import check_parameters, parameter


@dataclass(frozen=True)
class PoseParameters:
    """How one set of pairings becomes a pose."""

    method: str = parameter(
        "batch",
        "batch: one robust estimate from all pairings. iekf: the paper's filter, which trusts "
        "every pairing and reports no rivals.",
        choices=("batch", "iekf"),
    )
    false_alarm: float = parameter(
        0.001,
        "Chance that a set of right pairings has one flagged as wrong.",
        minimum=1e-12,
        maximum=0.5,
    )
    sd_position: float = parameter(
        0.0,
        "Noise of a scene patch's point where its own is missing or zero. 0: refuse the pairing.",
        unit="m",
        minimum=0,
        maximum=1e3,
    )
    sd_direction: float = parameter(
        0.0,
        "Noise of a scene patch's direction where its own is missing or zero. 0: refuse the "
        "pairing.",
        unit="rad",
        minimum=0,
        maximum=1,
    )
    position_noise_scale: float = parameter(
        1.0,
        "Multiplies the standard deviations of scene patches' points; sensor health suggests it.",
        minimum=0.001,
        maximum=1000,
    )
    direction_noise_scale: float = parameter(
        1.0, "The same for scene patches' directions.", minimum=0.001, maximum=1000
    )
    floor_position: float = parameter(
        0.0,
        "Noise floor: standard deviation of a shift that all patches share, as from calibration "
        "or timing. About 0.01 suits a hand-held depth camera.",
        unit="m",
        minimum=0,
        maximum=10,
    )
    floor_rotation: float = parameter(
        0.0,
        "Noise floor: standard deviation of a turn that all patches share. About 0.01 suits a "
        "hand-held depth camera.",
        unit="rad",
        minimum=0,
        maximum=1,
    )
    gather: bool = parameter(
        False, "Combine each view with the earlier ones, for as long as the object stands still."
    )
    gather_repeats: int = parameter(
        10,
        "How many of one patch's newest sightings are gathered. 1 suits an object that may creep, "
        "or a sensor that repeats its errors.",
        minimum=1,
        maximum=100,
    )

    def __post_init__(self) -> None:
        check_parameters(self)
