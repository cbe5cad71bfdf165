"""Put recorded blobs and delays in the order in which the localiser takes them."""

import heapq
from collections.abc import Iterable, Iterator, Mapping
from operator import itemgetter

from fusion_nodes.audiovisual.core.measurements import Blobs, Delays
from fusion_nodes.sensors.rig import Rig

Stamped = tuple[int, Blobs | Delays]


def in_order(
    rig: Rig, streams: Iterable[Iterable[Stamped]], time_offsets: Mapping[str, int]
) -> Iterator[Stamped]:
    """Merge streams that are each in order of time, adding each sensor's offset in nanoseconds."""
    merged = heapq.merge(*streams, key=itemgetter(0))
    if not any(time_offsets.values()):
        return iter(merged)
    shifted = (
        (stamp + time_offsets[sensor_of(rig, data)], data) for stamp, data in merged if len(data)
    )
    return iter(sorted(shifted, key=itemgetter(0)))


def sensor_of(rig: Rig, data: Blobs | Delays) -> str:
    """Return the camera, or the array of the first delay; a silent window is the first array's."""
    if isinstance(data, Blobs):
        return data.camera
    return rig.array_of[data.pairs[0][0]] if len(data) else next(iter(rig.arrays))
