"""The localiser's parameters."""

from dataclasses import dataclass

from fusion_nodes.parameters import check_parameters, parameter

METHODS = ("joint", "position", "audio-domain", "video-domain")


@dataclass(frozen=True)
class LocaliserParameters:
    method: str = parameter(
        "joint",
        "How to fuse: joint is one robust estimate from all raw measurements; the others are the"
        " paper's, for one source and without a filter.",
        choices=METHODS,
    )
    filter: bool = parameter(
        True, "Follow sources over time; otherwise each time is solved on its own."
    )
    pixel_sd: float = parameter(
        3.0, "Error of a blob that states no covariance.", unit="px", minimum=0.01, maximum=1e4
    )
    delay_sd: float = parameter(
        30e-6, "Error of a delay that states no variance.", unit="s", minimum=1e-7, maximum=0.1
    )
    array_error: float = parameter(
        0.03,
        "Error of an array's bearing that persists between frames, as echoes cause. Not applied"
        " to a simulated rig, whose calibration_error is 0.",
        unit="rad",
        minimum=0.0,
        maximum=1.0,
    )
    error_memory: float = parameter(
        2.0, "How long a sensor's error persists.", unit="s", minimum=0.01, maximum=3600.0
    )
    horizontal_agility: float = parameter(
        0.1,
        "Noise density of horizontal acceleration; each of the motion models has a multiple of it.",
        unit="m²/s³",
        minimum=1e-6,
        maximum=1e4,
    )
    vertical_agility: float = parameter(
        0.003,
        "The same along z. The default suits people, whose height changes little.",
        unit="m²/s³",
        minimum=1e-6,
        maximum=1e4,
    )
    coast_time: float = parameter(
        0.5,
        "How long a source is reported without a measurement.",
        unit="s",
        minimum=0.0,
        maximum=600.0,
    )
    memory_time: float = parameter(
        3.0,
        "How long a lost source keeps its id for its return.",
        unit="s",
        minimum=0.0,
        maximum=600.0,
    )
    pause_time: float = parameter(
        2.0,
        "How long a talker whom no camera sees is reported after their last sound.",
        unit="s",
        minimum=0.0,
        maximum=600.0,
    )
    silence_time: float = parameter(
        10.0,
        "The same for the speaker.",
        unit="s",
        minimum=0.0,
        maximum=600.0,
    )
    min_speech: float = parameter(
        0.2,
        "A shorter sound does not make its source the speaker.",
        unit="s",
        minimum=0.0,
        maximum=600.0,
    )
    correct_sensors: bool = parameter(
        True, "Correct each sensor's mounting, clock and noise by what the data show."
    )
    reference_sensor: str = parameter(
        "", "A sensor whose mounting and clock are taken as right. Empty: most sensors are."
    )
    health_places: int = parameter(
        100,
        "On how many sampled places of sources the estimate of the sensors' errors rests.",
        minimum=30,
        maximum=1000,
    )

    def __post_init__(self) -> None:
        check_parameters(self)
