"""Images in, blobs out."""

from dataclasses import dataclass

from fusion_nodes.audiovisual.blob_detection import BlobParameters
from fusion_nodes.audiovisual.rig import MAX_CAMERAS
from fusion_nodes.errors import InputError
from fusion_nodes.messages.blobs import BLOBS, blobs_to_message
from fusion_nodes.messages.common import Factory, Message
from fusion_nodes.messages.images import IMAGE, blobs_from_image
from fusion_nodes.parameters import Settings, parameter
from fusion_nodes.pipelines.base import Pipeline
from fusion_nodes.pipelines.ports import Input
from fusion_nodes.streams.status import OK, WARN, Status

_WAITING_IMAGES = 5


@dataclass(frozen=True)
class BlobExtractorParameters:
    cameras: tuple[str, ...] = parameter(
        (), "Cameras whose NAME/image becomes NAME/blobs. With none, image becomes blobs."
    )


class BlobExtractorPipeline(Pipeline):
    """Each image stands alone, so its blobs go out at once, with its stamp and frame."""

    node_name = "blob_extractor"

    def __init__(self, settings: Settings, factory: Factory) -> None:
        super().__init__(settings, factory)
        cameras = settings.read(BlobExtractorParameters).cameras
        if len(cameras) > MAX_CAMERAS:
            raise InputError(f"parameter cameras names more than {MAX_CAMERAS} cameras")
        self.parameters = settings.read(BlobParameters)
        self._found: dict[str, int] = {}
        for camera in cameras:
            self._add_camera(camera, f"{camera}/")
        if not cameras:
            self._add_camera("image", "")

    def _add_camera(self, name: str, prefix: str) -> None:
        parameters, types = self.read_input(name, f"{prefix}image", [IMAGE])

        def handle(message: Message, _: str) -> None:
            stamp = self.stamp_of(message, parameters)
            blobs = blobs_from_image(message, self.parameters, name)
            self._found[name] = len(blobs)
            frame = message.header.frame_id
            self.publish(f"{prefix}blobs", blobs_to_message(self.factory, blobs, stamp, frame))

        self.add_input(Input(name, parameters.topic, types, handle, depth=_WAITING_IMAGES))
        self.add_output(f"{prefix}blobs", BLOBS)

    def statuses(self) -> list[Status]:
        most = self.parameters.max_blobs
        crowded = [name for name, count in self._found.items() if count >= most > 1]
        values = {f"{name}: blobs": str(count) for name, count in self._found.items()}
        if crowded:
            advice = "has max_blobs blobs or more; raise threshold or min_area"
            return [Status("blobs", WARN, f"{', '.join(crowded)} {advice}", values)]
        return [Status("blobs", OK, f"{sum(self._found.values())} in the last images", values)]
