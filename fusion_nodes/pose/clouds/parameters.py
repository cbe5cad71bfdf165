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
    resolution: float = parameter(
        0.0,
        "Spacing of the samples that are compared; a patch needs about four across. 0: chosen "
        "from the model's size.",
        unit="m",
        minimum=0,
        maximum=100,
    )

    def __post_init__(self) -> None:
        check_parameters(self)


@dataclass(frozen=True)
class MatcherParameters:
    """Where a model is looked for, and how far the sensor is trusted."""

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
        "How much of the scan may contradict the model, as a share of what agrees; a scan with "
        "warped surfaces is allowed up to 0.1 more. Raise it if the part differs from its model, "
        "or if the sensor fills in holes.",
        minimum=0,
        maximum=10,
    )
    range_error: float = parameter(
        0.002,
        "Standard deviation of the sensor's distortion, which no fit can see, as a share of a "
        "patch's range.",
        minimum=0,
        maximum=0.2,
    )
    direction_error: float = parameter(
        0.005,
        "Standard deviation of the tilt that the sensor's distortion gives a patch.",
        unit="rad",
        minimum=0,
        maximum=0.5,
    )

    def __post_init__(self) -> None:
        check_parameters(self)
        box = self.crop_box
        if any(low >= high for low, high in zip(box[:3], box[3:], strict=True)):
            raise InputError(
                f"parameter crop_box is {list(box)}, but must give the least x, y and z, "
                "then the greatest"
            )
