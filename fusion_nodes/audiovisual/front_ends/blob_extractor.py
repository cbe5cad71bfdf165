"""Images in, blobs out."""

from dataclasses import dataclass

from fusion_nodes.audiovisual.blob_detection import BlobFinder, BlobParameters
from fusion_nodes.audiovisual.core.measurements import Blobs
from fusion_nodes.audiovisual.io.blob_messages import (
    BLOBS,
    FACES,
    blobs_to_message,
    faces_to_message,
)
from fusion_nodes.errors import InputError
from fusion_nodes.parameters import Settings, parameter
from fusion_nodes.ros.camera_info import CAMERA_INFO, size_from_camera_info
from fusion_nodes.ros.common import Factory, Message
from fusion_nodes.ros.images import PIXEL_DECODERS, camera_info_topic
from fusion_nodes.ros.pipeline import Pipeline, Result, Results
from fusion_nodes.ros.ports import Output, side_input
from fusion_nodes.sensors.rig import MAX_CAMERAS
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.status import OK, WARN, Status
from fusion_nodes.streams.timeline import Item
from fusion_nodes.streams.transforms import TransformBuffer

_WAITING_IMAGES = 5


@dataclass(frozen=True)
class BlobExtractorParameters:
    cameras: tuple[str, ...] = parameter(
        (), "Cameras whose NAME/image becomes NAME/blobs. With none, image becomes blobs."
    )


@dataclass(frozen=True)
class ImageParameters:
    camera_info_topic: str = parameter(
        "", "Images of another size than this CameraInfo's are refused. Empty: no check."
    )


class BlobExtractorPipeline(Pipeline):
    """Each image stands alone, so its blobs go out at once, with its stamp and frame."""

    node_name = "blob_extractor"

    def __init__(
        self, settings: Settings, rejections: Rejections, transforms: TransformBuffer
    ) -> None:
        super().__init__(settings, rejections, transforms)
        cameras = settings.read(BlobExtractorParameters).cameras
        if len(cameras) > MAX_CAMERAS:
            raise InputError(f"parameter cameras names more than {MAX_CAMERAS} cameras")
        self.parameters = settings.read(BlobParameters)
        self._found: dict[str, int] = {}
        prefixes = {camera: f"{camera}/" for camera in cameras} or {"image": ""}
        options = {"ordered": False, "depth": _WAITING_IMAGES}
        self.inputs = [
            self.sensor(name, f"{prefix}image", PIXEL_DECODERS, 0.0, **options)
            for name, prefix in prefixes.items()
        ]
        self._finders = {name: BlobFinder(self.parameters, name) for name in prefixes}
        kind = (FACES, _encode_faces) if self.parameters.face_model else (BLOBS, _encode)
        self.outputs = [Output(f"{prefix}blobs", *kind) for prefix in prefixes.values()]
        self._output_of = dict(zip(prefixes, self.outputs, strict=True))
        self._calibrated: dict[str, tuple[int, int]] = {}
        for port in list(self.inputs):
            beside = camera_info_topic(port.topic)
            own = settings.read(ImageParameters, port.name, camera_info_topic=beside)
            if topic := own.camera_info_topic:
                sizes = {CAMERA_INFO: size_from_camera_info}
                self.inputs.append(side_input(f"{port.name}.camera_info", topic, sizes, depth=1))

    def take(self, item: Item) -> Results:
        if item.input not in self._output_of:
            self._calibrated[item.input.removesuffix(".camera_info")] = item.data
            return
        size, calibrated = item.data.shape[1::-1], self._calibrated.get(item.input, (0, 0))
        if all(calibrated) and size != calibrated:
            raise InputError(
                f"the image is {size[0]} × {size[1]}, but its calibration is for {calibrated[0]} × "
                f"{calibrated[1]}; if it was resized, set the localiser's detector_size to "
                f"{list(size)}, and {item.input}.camera_info_topic here to ''"
            )
        blobs = self._finders[item.input].find(item.data)
        self._found[item.input] = len(blobs)
        yield Result(self._output_of[item.input], item.stamp, item.frame, blobs)

    def statuses(self) -> list[Status]:
        most = self.parameters.max_blobs
        crowded = [name for name, count in self._found.items() if count >= most > 1]
        values = {f"{name}: blobs": str(count) for name, count in self._found.items()}
        if crowded:
            advice = "has max_blobs blobs or more; raise threshold or min_area"
            return [Status("blobs", WARN, f"{', '.join(crowded)} {advice}", values)]
        return [Status("blobs", OK, f"{sum(self._found.values())} in the last images", values)]


def _encode_faces(factory: Factory, stamp: int, frame: str, blobs: Blobs) -> Message:
    return faces_to_message(factory, blobs, stamp, frame)


def _encode(factory: Factory, stamp: int, frame: str, blobs: Blobs) -> Message:
    return blobs_to_message(factory, blobs, stamp, frame)
