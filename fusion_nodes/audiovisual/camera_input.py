"""A camera's input to the localiser: its blobs and, where asked, its live lens and pose."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fusion_nodes.audiovisual import Blobs, Camera, LocaliserParameters
from fusion_nodes.audiovisual.blob_detection import BlobFinder, BlobParameters
from fusion_nodes.audiovisual.core.screening import default_pixel_covariance
from fusion_nodes.audiovisual.io import blob_messages
from fusion_nodes.audiovisual.io.tables import BOX_ERROR, BOX_POINT
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.parameters import parameter
from fusion_nodes.ros.camera_info import CAMERA_INFO, frame_from_camera, framed_lens
from fusion_nodes.ros.common import Message
from fusion_nodes.ros.images import image_decoders
from fusion_nodes.ros.pipeline import Pipeline
from fusion_nodes.ros.ports import side_input
from fusion_nodes.sensors.mistakes import BODY_FROM_OPTICAL

_NO_NOISE = np.zeros((2, 2))


@dataclass(frozen=True)
class CameraParameters:
    """What each camera has, under its name."""

    camera_info_topic: str = parameter(
        "", "CameraInfo from which to take the lens. Empty: the rig file's lens is used."
    )
    axes: str = parameter(
        "unstated",
        "Of a live camera's frame in TF: optical (z forward, y down) or body (x forward, z up)."
        " If unstated, it is optical, and is refused if it looks like a body frame.",
        choices=("unstated", "optical", "body"),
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
        BOX_POINT,
        "The point of a detection's box to use, from its top left corner: [0.5, 0.75] for the mouth"
        " in a face, [0.5, 0.1] for the head in a body.",
        minimum=0.0,
        maximum=1.0,
        lengths=(2,),
    )
    box_error: float = parameter(
        BOX_ERROR,
        "Error of that point, as a share of the box's shorter side.",
        minimum=0.0,
        maximum=10.0,
    )


class Detections(NamedTuple):
    """One image's blobs. Those that are `unstated` still lack the default noise of a pixel."""

    blobs: Blobs
    unstated: BoolArray | bool = False
    image_size: tuple[int, int] | None = None
    """Width and height, where the image itself came."""


class CameraInput:
    """One camera's inputs. A `live` one is placed by TF, and need not be in the rig file."""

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
        self._finder = BlobFinder(pipeline.settings.read(BlobParameters, "blobs"), name)
        decoders = {
            blob_messages.BLOBS: self._from_blobs,
            blob_messages.FACES: self._from_blobs,
            blob_messages.DETECTIONS_2D: self._from_boxes,
            blob_messages.POINT: self._from_point,
            **image_decoders(self._from_image),
        }
        offset = filed.time_offset if filed else 0.0
        self.inputs = [pipeline.sensor(name, f"{name}/blobs", decoders, offset)]
        if topic := self.parameters.camera_info_topic:
            self.inputs.append(side_input(f"{name}.camera_info", topic, {CAMERA_INFO: framed_lens}))
        elif filed is None:
            raise InputError(
                f"parameter {name}.camera_info_topic is needed: {name} is not in the rig"
            )

    def camera(self, rig_from_camera: Transform | None, noise_scale: float) -> Camera:
        """Return the camera as it is now, at this pose or else at the rig file's."""
        pose = rig_from_camera or (self._filed.rig_from_camera if self._filed else None)
        if self.lens is None or pose is None:
            raise InputError(f"no usable CameraInfo yet on {self.parameters.camera_info_topic}")
        size, sure = (
            self.parameters.detector_size,
            not self.live or self.parameters.axes != "unstated",
        )
        return Camera(self.lens, pose, (size[0], size[1]) if size else None, 0.0, noise_scale, sure)

    def mounting(self, cameras: Iterable["CameraInput"]) -> Transform:
        """Return the camera's place in the frame that its `CameraInfo` names."""
        sharing = (c.lens for c in cameras if c.lens and c.info_frame == self.info_frame != "")
        place = frame_from_camera(self.lens, sharing) if self.lens else Transform.identity()
        return BODY_FROM_OPTICAL @ place if self.parameters.axes == "body" else place

    def blobs(self, found: Detections, camera: Camera, noise: LocaliserParameters) -> Blobs:
        """Return the wanted blobs, with the default noise, which depends on the lens."""
        blobs, own = found.blobs, self.parameters
        if found.image_size and found.image_size != (camera.detector_size or camera.lens.size):
            blobs = _resized(blobs, found.image_size, camera)
        if np.any(found.unstated):
            added = np.multiply.outer(found.unstated, default_pixel_covariance(camera, noise))
            blobs = dataclasses.replace(blobs, covariances=blobs.covariances + added)
        if own.min_score and blobs.scores is not None:
            blobs = blobs.select(
                np.flatnonzero((blobs.scores >= own.min_score) | (blobs.scores == 0))
            )
        if own.labels and blobs.labels:
            blobs = blobs.select(np.flatnonzero([label in own.labels for label in blobs.labels]))
        return dataclasses.replace(blobs, rectified=True) if own.rectified else blobs

    def _from_blobs(self, message: Message) -> Detections:
        blobs = blob_messages.blobs_from_message(message, self.name, _NO_NOISE)
        return Detections(blobs, np.array([not len(each.covariance) for each in message.blobs]))

    def _from_boxes(self, message: Message) -> Detections:
        box = self.parameters.box_point, self.parameters.box_error
        return Detections(
            blob_messages.blobs_from_detections(message, self.name, _NO_NOISE, *box), True
        )

    def _from_point(self, message: Message) -> Detections:
        return Detections(blob_messages.blobs_from_point(message, self.name, _NO_NOISE), True)

    def _from_image(self, pixels: Array) -> Detections:
        return Detections(self._finder.find(pixels), False, pixels.shape[1::-1])


def _resized(blobs: Blobs, size: tuple[int, int], camera: Camera) -> Blobs:
    """Return the blobs of a resized image in the pixels that the camera is expected to report."""
    scale = camera.lens.scale_from(size) * np.divide(
        camera.detector_size or camera.lens.size, camera.lens.size
    )
    pixels, spread = (blobs.pixels + 0.5) * scale - 0.5, blobs.covariances * np.outer(scale, scale)
    heights = None if blobs.face_heights is None else blobs.face_heights * scale[1]
    return dataclasses.replace(blobs, pixels=pixels, covariances=spread, face_heights=heights)
