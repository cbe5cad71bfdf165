"""The localiser's results to and from `SourceEstimateArray`, and as a pose."""

import numpy as np

from fusion_nodes.audiovisual.core.estimates import Scene, Source
from fusion_nodes.ros.common import (
    POSE,
    Factory,
    Message,
    floats,
    header_message,
    point_message,
    stamp_from_time,
    time_message,
    vector_message,
    xyz,
)

SOURCES = "fusion_nodes/msg/SourceEstimateArray"

_NO_ORIENTATION = 1e6 * np.eye(6)
"""rad²: a point has no orientation."""


def scene_to_message(factory: Factory, scene: Scene, frame_id: str) -> Message:
    return factory(SOURCES)(
        header=header_message(factory, scene.stamp, frame_id),
        speaker_id=scene.speaker_id,
        estimates=[_source_message(factory, source) for source in scene.estimates],
    )


def _source_message(factory: Factory, source: Source) -> Message:
    contribution = factory("fusion_nodes/msg/Contribution")
    velocity, spread = source.velocity, source.velocity_covariance
    return factory("fusion_nodes/msg/SourceEstimate")(
        id=source.id,
        position=point_message(factory, source.position),
        covariance=floats(source.covariance),
        range_known=source.range_known,
        velocity=vector_message(factory, (0, 0, 0) if velocity is None else velocity),
        velocity_covariance=[] if spread is None else floats(spread),
        bearing_origin=point_message(factory, source.bearing_origin),
        bearing=vector_message(factory, source.bearing),
        bearing_covariance=floats(source.bearing_covariance),
        speaking=float(source.speaking),
        sources=[
            contribution(sensor=sensor, id="", stamp=time_message(factory, stamp))
            for sensor, stamp in sorted(source.sensors.items())
        ],
    )


def scene_from_message(message: Message) -> Scene:
    sources = []
    for item in message.estimates:
        moving = len(item.velocity_covariance) == 9
        sources.append(
            Source(
                item.id,
                xyz(item.position),
                np.reshape(item.covariance, (3, 3)),
                xyz(item.bearing_origin),
                np.reshape(item.bearing_covariance, (3, 3)),
                item.speaking,
                {source.sensor: stamp_from_time(source.stamp) for source in item.sources},
                xyz(item.velocity) if moving else None,
                np.reshape(item.velocity_covariance, (3, 3)) if moving else None,
            )
        )
    return Scene(stamp_from_time(message.header.stamp), sources, message.speaker_id)


def source_pose_message(factory: Factory, stamp: int, frame_id: str, source: Source) -> Message:
    """Return a `PoseWithCovarianceStamped` whose orientation is declared unknown."""
    covariance = _NO_ORIENTATION.copy()
    covariance[:3, :3] = source.covariance
    return factory(POSE)(
        header=header_message(factory, stamp, frame_id),
        pose=factory("geometry_msgs/msg/PoseWithCovariance")(
            pose=factory("geometry_msgs/msg/Pose")(
                position=point_message(factory, source.position)
            ),
            covariance=floats(covariance),
        ),
    )
