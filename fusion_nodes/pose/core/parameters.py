"""The pose estimator's parameters."""

from dataclasses import dataclass

from fusion_nodes.parameters import check_parameters, parameter


@dataclass(frozen=True)
class PoseParameters:
    """How one set of pairings becomes a pose."""

    method: str = parameter(
        "batch",
        "batch: one robust estimate from all pairings. iekf: the paper's filter, on the "
        "pairings that batch finds right.",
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
    sd_pixel: float = parameter(
        0.5,
        "Noise of a tag's corner, and of a pixel in a table that states none.",
        unit="px",
        above=0,
        maximum=1e3,
    )
    position_noise_scale: float = parameter(
        1.0,
        "Multiplies the standard deviations of scene patches' points. Noise that is "
        "understated is scaled up without it.",
        minimum=0.001,
        maximum=1000,
    )
    direction_noise_scale: float = parameter(
        1.0, "The same for scene patches' directions.", minimum=0.001, maximum=1000
    )
    floor_position: float = parameter(
        -1.0,
        "Standard deviation of a shift that all patches of a view share, as from calibration or "
        "timing. Negative: from the range and the stated noise. 0 suits only a simulation.",
        unit="m",
        minimum=-1,
        maximum=10,
    )
    floor_rotation: float = parameter(
        -1.0,
        "The same for a turn that they share. Negative: from the stated noise, up to 0.01.",
        unit="rad",
        minimum=-1,
        maximum=1,
    )
    gather: bool = parameter(
        False, "Combine each view with the earlier ones, for as long as the object stands still."
    )
    gather_time: float = parameter(
        4.0,
        "How long an object is trusted not to move unseen. A gathered view's weight falls to zero "
        "over this time.",
        unit="s",
        above=0,
        maximum=1e9,
    )
    gather_repeats: int = parameter(
        10,
        "How many of one patch's newest sightings are gathered.",
        minimum=1,
        maximum=100,
    )

    def __post_init__(self) -> None:
        check_parameters(self)
