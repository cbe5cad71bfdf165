"""`apriltag_msgs/AprilTagDetectionArray`, and the pairings that its corners make."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.pose.core.model import Model, Tag, tag_corners
from fusion_nodes.pose.core.patches import Pairings, Patches
from fusion_nodes.pose.core.pixels import OUTSIDE_IMAGE, rays_of
from fusion_nodes.ros.common import Message
from fusion_nodes.sensors.lens import Lens

TAGS = "apriltag_msgs/msg/AprilTagDetectionArray"
MAX_TAGS = 500
"""In one message."""
CLOCKWISE = (
    "a tag's corners do not run anticlockwise round it, as AprilTag's do; is the image mirrored?"
)


class Sighting(NamedTuple):
    id: int
    family: str
    pixels: Array
    """(4, 2), in the order of `tag_corners`."""


def sightings_from_message(message: Message) -> list[Sighting]:
    if len(message.detections) > MAX_TAGS:
        raise InputError(f"a message holds over {MAX_TAGS} tags; send fewer")
    return [
        Sighting(int(each.id), each.family, np.array([(p.x, p.y) for p in each.corners], float))
        for each in message.detections
    ]


class TagIndex:
    """Knows the object of each tag. With a `size`, any other tag is an object of its own."""

    def __init__(self, models: Mapping[str, Model], size: float) -> None:
        self._size = size
        self._listed: dict[int, list[tuple[str, Tag]]] = {}
        for name, model in models.items():
            for tag in model.tags:
                self._listed.setdefault(tag.id, []).append((name, tag))

    def __bool__(self) -> bool:
        return bool(self._size or self._listed)

    def find(self, sighting: Sighting) -> tuple[str, Patches] | None:
        """Return the name of a tag's object, and its corners in that object's frame."""
        for name, tag in self._listed.get(sighting.id, ()):
            if tag.family in ("", sighting.family.removeprefix("tag")):
                return name, tag.corners
        name = f"tag_{sighting.id}"
        return (name, tag_corners(self._size, name)) if self._size else None

    def pairings(
        self,
        sightings: list[Sighting],
        lens: Lens,
        sd_pixel: float,
        rectified: bool,
        refuse: Callable[[str], None],
    ) -> dict[str, Pairings]:
        """Return each object's pairings, in the optical frame."""
        parts: dict[str, list[Pairings]] = {}
        for sighting in sightings:
            if found := self.find(sighting):
                rays, valid = rays_of(lens, sighting.pixels, sd_pixel**2 * np.eye(2), rectified)
                if not valid.all():
                    refuse(OUTSIDE_IMAGE)
                elif not _is_anticlockwise(sighting.pixels):
                    refuse(CLOCKWISE)  # It would fit a tag that is seen from its back.
                else:
                    parts.setdefault(found[0], []).append(Pairings.of(found[1], rays))
        return {name: Pairings.concatenate(each) for name, each in sorted(parts.items())}


def _is_anticlockwise(pixels: Array) -> bool:
    """Say whether the outline turns left at each corner, in an image whose v runs down."""
    sides = np.roll(pixels, -1, axis=0) - pixels
    following = np.roll(sides, -1, axis=0)
    return bool((sides[:, 0] * following[:, 1] < sides[:, 1] * following[:, 0]).all())
