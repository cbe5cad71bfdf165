"""The patch matcher's parameters."""

from dataclasses import dataclass

from fusion_nodes.errors import InputError
from fusion_nodes.parameters import check_parameters, parameter


@dataclass(frozen=True)
class TemplateParameters:
    """How a model is made ready for matching."""

    model_scale: float = parameter(
        1.0,
        "Metres in one unit of a mesh or cloud model: 0.001 for millimetres.",
        minimum=1e-9,
        maximum=1e6,
    )
    model_viewpoint: tuple[float, ...] = parameter(
        (),
        "x, y, z of the sensor that took a model cloud, after scaling. Empty: as the file says, "
        "else the origin, unless the cloud is a whole object.",
        unit="m",
        minimum=-1e9,
        maximum=1e9,
        lengths=(0, 3),
    )

    def __post_init__(self) -> None:
        check_parameters(self)


@dataclass(frozen=True)
class MatcherParameters:
    """Where a model is looked for, and how much of it must show."""

    viewpoint: tuple[float, ...] = parameter(
        (),
        "x, y, z of the sensor in the scene cloud's frame. Empty: as the file says, else the "
        "origin.",
        unit="m",
        minimum=-1e9,
        maximum=1e9,
        lengths=(0, 3),
    )
    crop_box: tuple[float, ...] = parameter(
        (),
        "Look only inside this box of the scene cloud's frame: least x, y, z, then greatest x, y, "
        "z. Empty: everywhere.",
        unit="m",
        minimum=-1e9,
        maximum=1e9,
        lengths=(0, 6),
    )
    min_seen: float = parameter(
        0.3,
        "Share of a whole model's camera-facing surface that the scene must show. Lower it for a "
        "part that is largely hidden, at the risk of finding one that is not there.",
        minimum=0.05,
        maximum=1,
    )
    max_clashes: float = parameter(
        0.015,
        "How much of the scan may contradict the model, as a share of what agrees; a sensor that "
        "smooths its image is allowed up to 0.15 more. Raise it if the part differs from its "
        "model.",
        minimum=0,
        maximum=10,
    )

    def __post_init__(self) -> None:
        check_parameters(self)
        box = self.crop_box
        if any(low >= high for low, high in zip(box[:3], box[3:], strict=True)):
            raise InputError(
                f"parameter crop_box is {list(box)}, but must give the least x, y and z, "
                "then the greatest"
            )


@dataclass(frozen=True)
class SequenceParameters:
    """How instances are followed from image to image."""

    use_last_pose: bool = parameter(
        True, "Follow each instance from its last pose, and search only for new or lost ones."
    )
    search_period: float = parameter(
        1.0,
        "While all instances are followed, what has changed is searched this often for new ones.",
        unit="s",
        minimum=0,
        maximum=1e9,
    )

    def __post_init__(self) -> None:
        check_parameters(self)


@dataclass(frozen=True)
class DepthParameters:
    """What a depth image's pixels mean."""

    depth_rectified: bool = parameter(
        True,
        "Whether a depth image is already free of the distortion in its calibration. Unless given, "
        "it is false for files, and for a topic that is named raw but not rect.",
    )
    depth_unit: float = parameter(
        0.0,
        "One step of a depth image. 0: 0.001 for 16UC1 and 1 for 32FC1.",
        unit="m",
        minimum=0,
        maximum=10,
    )

    def __post_init__(self) -> None:
        check_parameters(self)
