"""Drive the track fuser's pipeline with messages, and score it on the simulated crossing."""

import numpy as np

from fusion_nodes.ros.common import header_message, tf_message, vector_message
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import SECOND, nanoseconds
from fusion_nodes.tracking.scoring import Rows
from fusion_nodes.tracks.io.messages import tracks_from_message, tracks_to_message
from fusion_nodes.tracks.scores import score_tracks
from test.support.driver import Driven

START = 100 * SECOND


class Rig:
    """A pipeline with all that it has published. Times are seconds after `START`."""

    def __init__(self, **parameters):
        given = {name.replace("__", "."): value for name, value in parameters.items()}
        self.pipeline = Driven("track_fuser", given)
        self.pipeline.markers = False
        self.published = []

    def receive(self, topic, message, type_name=""):
        self.published += self.pipeline.receive(topic, message, type_name)

    def send(self, sensor, time, tracks, frame="base_link"):
        message = tracks_to_message(plain_factory, START + nanoseconds(time), frame, tracks)
        self.receive(f"{sensor}/tracks", message)

    def place(self, parent, child, pose, time=None):
        """Publish a transform; a static one if there is no time."""
        message = tf_message(plain_factory, START + nanoseconds(time or 0), parent, [(child, pose)])
        self.receive("/tf_static" if time is None else "/tf", message)

    def drive(self, time, speed, yaw_rate, type_name):
        twist = plain_factory("geometry_msgs/msg/Twist")(
            linear=vector_message(plain_factory, [speed, 0, 0]),
            angular=vector_message(plain_factory, [0, 0, yaw_rate]),
        )
        header = header_message(plain_factory, START + nanoseconds(time), "base_link")
        message = plain_factory(type_name)(header=header)
        if type_name.endswith("Odometry"):
            header.frame_id, message.child_frame_id = "odom", "base_link"
            message.twist.twist = twist
        else:
            message.twist = twist
        self.receive("odom", message, type_name)

    def messages(self, topic="~/tracks"):
        return [message for name, message in self.published if name == topic]

    def finish(self):
        """Return (time, tracks) of every list that was published."""
        self.published += self.pipeline.flush()
        return [
            (
                m.header.stamp.sec - START // SECOND + m.header.stamp.nanosec / SECOND,
                tracks_from_message(m),
            )
            for m in self.messages()
        ]

    def status(self, name):
        return next(status for status in self.pipeline.statuses() if status.name == name)


def fuse_traffic(traffic, sensors, duration, **parameters):
    """Play the scene with its transforms, in order of arrival; return the rig."""
    given = {f"{s.name}__velocity": "relative" if s.relative else "ground" for s in sensors}
    given.update(sensors=[s.name for s in sensors], fixed_frame="odom", output_frame="base_link")
    rig, ticks = Rig(**{**given, **parameters}), 0
    for sensor in sensors:
        rig.place("base_link", sensor.name, sensor.vehicle_from_sensor)
    for sighting in traffic.sightings(sensors, duration):
        while ticks / 50 < sighting.arrival / SECOND + 0.02:
            rig.place("odom", "base_link", traffic.world_from_vehicle(ticks / 50), ticks / 50)
            ticks += 1
        rig.send(sighting.sensor, sighting.stamp / SECOND, sighting.tracks, sighting.sensor)
    return rig


def rows_of(lists):
    """Turn (time, tracks) into what the scores take."""
    return Rows(
        np.concatenate([np.full(len(tracks), nanoseconds(time)) for time, tracks in lists]),
        np.concatenate([tracks.ids for _, tracks in lists]),
        np.concatenate([tracks.mean[:, :5] for _, tracks in lists]),
        np.concatenate([tracks.covariance[:, :5, :5] for _, tracks in lists]),
    )


def scores_of(lists, truth_at):
    """Score (time, tracks) against the truth at each of those times."""
    return score_tracks(rows_of(lists), rows_of([(time, truth_at(time)) for time, _ in lists]))
