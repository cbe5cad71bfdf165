"""A camera's input to the localiser: its blobs and, where asked, its live lens and pose."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from fusion_nodes.audiovisual import Blobs, Camera, LocaliserParameters
from fusion_nodes.audiovisual.blob_detection import BlobParameters
from fusion_nodes.audiovisual.screening import default_pixel_covariance
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.messages import blobs as conversions
from fusion_nodes.messages.common import Message
from fusion_nodes.messages.images import IMAGE, blobs_from_image
from fusion_nodes.parameters import parameter
from fusion_nodes.pipelines.base import Pipeline
from fusion_nodes.pipelines.ports import Input


@dataclass(frozen=True)
class CameraParameters:
    """What each camera has, under its name."""

    camera_info_topic: str = parameter(
        "", "CameraInfo from which to take the lens. Empty: the rig file's lens is used."
    )
    detector_size: tuple[int, ...] = parameter(
        (),
        "Width and height to which the detector stretches the image, if it reports such pixels.",
        unit="px",
        minimum=1,
        lengths=(0, 2),
    )
    rectified: bool = parameter(False, "The pixels come from a rectified image.")
    labels: tuple[str, ...] = parameter((), "Use only detections with these labels. Empty: all.")
    min_score: float = parameter(0.0, "Leave out detections that state a lower score.", minimum=0)
    box_point: tuple[float, ...] = parameter(
        (0.5, 0.5),
        "The point of a detection's box to use, from its top left corner: [0.5, 0.75] for the mouth"
        " in a face, [0.5, 0.1] for the head in a body.",
        minimum=0.0,
        maximum=1.0,
        lengths=(2,),
    )
    box_error: float = parameter(
        0.08,
        "Error of that point, as a share of the box's shorter side.",
        minimum=0.0,
        maximum=10.0,
    )


class CameraInput:
    """Subscribes for one camera. A `live` one is placed by TF, and need not be in the rig file."""

    def __init__(self, pipeline: Pipeline, name: str, filed: Camera | None, live: bool) -> None:
        self.name, self.live, self._filed = name, live, filed
        self.parameters = pipeline.settings.read(
            CameraParameters,
            name,
            camera_info_topic="" if filed else f"{name}/camera_info",
            detector_size=(filed and filed.detector_size) or (),
        )
        self.lens = None if filed is None or self.parameters.camera_info_topic else filed.lens
        self.info_frame = ""
        self._info: tuple[object, ...] = ()
        self._detection = pipeline.settings.read(BlobParameters, "blobs")
        kinds = conversions.BLOBS, conversions.DETECTIONS_2D, conversions.POINT, IMAGE
        converters = {kind: functools.partial(self._kept, kind) for kind in kinds}
        pipeline.add_sensor(name, f"{name}/blobs", converters)
        if topic := self.parameters.camera_info_topic:
            types = (conversions.CAMERA_INFO,)
            port = Input(
                f"{name}.camera_info", topic, types, self._take_info, False, perishable=False
            )
            pipeline.add_input(port)
        elif filed is None:
            raise InputError(
                f"parameter {name}.camera_info_topic is needed: {name} is not in the rig"
            )
        self._poll = pipeline.poll

    def camera(self, rig_from_camera: Transform | None, noise_scale: float) -> Camera:
        """Return the camera as it is now, at this pose or else at the rig file's."""
        pose = rig_from_camera or (self._filed.rig_from_camera if self._filed else None)
        if self.lens is None or pose is None:
            raise InputError(f"no usable CameraInfo yet on {self.parameters.camera_info_topic}")
        size = self.parameters.detector_size
        return Camera(self.lens, pose, (size[0], size[1]) if size else None, 0.0, noise_scale)

    def blobs(self, data: tuple[str, Message], camera: Camera, noise: LocaliserParameters) -> Blobs:
        (kind, message), own = data, self.parameters
        default = default_pixel_covariance(camera, noise)
        if kind == IMAGE:
            blobs = message
        elif kind == conversions.POINT:
            blobs = conversions.blobs_from_point(message, self.name, default)
        elif kind == conversions.DETECTIONS_2D:
            box = own.box_point, own.box_error
            blobs = conversions.blobs_from_detections(message, self.name, default, *box)
        else:
            blobs = conversions.blobs_from_message(message, self.name, default)
        if own.min_score and blobs.scores is not None:
            blobs = blobs.select(
                np.flatnonzero((blobs.scores >= own.min_score) | (blobs.scores == 0))
            )
        if own.labels and blobs.labels:
            blobs = blobs.select(np.flatnonzero([label in own.labels for label in blobs.labels]))
        return dataclasses.replace(blobs, rectified=True) if own.rectified else blobs

    def _kept(self, kind: str, message: Message) -> tuple[str, Message]:
        """Images shrink to blobs at once; the rest wait for the lens that sets their noise."""
        if kind == IMAGE:
            return kind, blobs_from_image(message, self._detection, self.name)
        return kind, message

    def _take_info(self, message: Message, _: str) -> None:
        roi = message.roi
        info = (
            *(message.width, message.height, message.binning_x, message.binning_y),
            *(roi.x_offset, roi.y_offset, roi.width, roi.height, message.distortion_model),
            *(tuple(values) for values in (message.k, message.d, message.r, message.p)),
        )
        if info != self._info:
            lens = conversions.lens_from_camera_info(message)
            self.lens, self._info = lens, info
            self.info_frame = message.header.frame_id.lstrip("/")
            self._poll()
