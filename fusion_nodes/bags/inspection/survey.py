"""Go through a bag once, and note what each usable topic is like."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fusion_nodes.bags.inspection.timing import Timing
from fusion_nodes.bags.reader import BagReader
from fusion_nodes.bags.to_tables import KINDS
from fusion_nodes.errors import InputError
from fusion_nodes.geometry import gaussians
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.messages import audio, blobs
from fusion_nodes.messages.common import TF, Message, stamp_from_time
from fusion_nodes.messages.delays import delays_from_message
from fusion_nodes.messages.foreign_tracks import READERS
from fusion_nodes.messages.images import IMAGE
from fusion_nodes.messages.pairings import view_from_message
from fusion_nodes.messages.tracks import tracks_from_message
from fusion_nodes.pose import screening
from fusion_nodes.pose.parameters import PoseParameters
from fusion_nodes.tracks import checks
from fusion_nodes.tracks.parameters import SensorParameters
from fusion_nodes.tracks.tracks import Tracks

ROLES = {
    **KINDS,
    blobs.POINT: "blobs",
    IMAGE: "images",
    blobs.CAMERA_INFO: "camera info",
    **dict.fromkeys([audio.AUDIO, audio.STAMPED_AUDIO, audio.DESCRIBED_AUDIO], "audio"),
    audio.AUDIO_INFO: "audio info",
    "sensor_msgs/msg/PointCloud2": "clouds",
    "nav_msgs/msg/Odometry": "odometry",
    "geometry_msgs/msg/TwistStamped": "odometry",
    TF: "transforms",
}
"""What the nodes can make of each type."""

NO_COVARIANCE = "a variance is zero or not given"

_DEPTH_ENCODINGS = ("16UC1", "32FC1")
_MAX_NAMES = 2000
_TRIAL_NOISE = SensorParameters(position_sd=1.0, yaw_sd=1.0, size_sd=1.0)


@dataclass
class TopicSurvey:
    name: str
    type: str
    role: str
    timing: Timing = field(default_factory=Timing)
    frames: Counter[str] = field(default_factory=Counter)
    items: int = 0
    """Tracks, blobs, delays or pairings; for audio, bytes."""
    faults: Counter[str] = field(default_factory=Counter)
    names: Counter[str] = field(default_factory=Counter)
    """The labels of tracks and blobs, the microphones of delays, or the vehicle of odometry."""

    @property
    def frame(self) -> str:
        return self.frames.most_common(1)[0][0] if self.frames else ""


@dataclass
class Survey:
    topics: dict[str, TopicSurvey]
    parents: dict[str, str] = field(default_factory=dict)
    """Each TF frame's parent."""
    moving: set[str] = field(default_factory=set)
    """The frames whose place in their parent changes."""
    _first_poses: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, bag: BagReader) -> "Survey":
        """Return an empty survey of the topics that the nodes could use."""
        topics = {}
        for name, topic in sorted(bag.topics.items()):
            if topic.type in ROLES:
                try:
                    bag.message_class(name)
                except InputError as error:
                    bag.warnings.append(str(error))
                else:
                    topics[name] = TopicSurvey(name, topic.type, ROLES[topic.type])
        return cls(topics)

    def take(self, records: Iterable[tuple[str, int, Message]]) -> None:
        """Take `bag.messages(self.topics)`."""
        with np.errstate(all="ignore"):
            for name, arrival, message in records:
                topic = self.topics[name]
                try:
                    self._take_one(topic, arrival, message)
                except InputError as error:
                    _count(topic.faults, [str(error)])
                except AttributeError as error:
                    _count(topic.faults, [f"this version of the message is not supported: {error}"])

    def with_role(self, *roles: str) -> list[TopicSurvey]:
        return [t for t in self.topics.values() if t.role in roles and t.timing.count]

    def ancestry(self, frame: str) -> list[str]:
        """Return a frame and those above it."""
        frames = [frame]
        while frames[-1] in self.parents and self.parents[frames[-1]] not in frames:
            frames.append(self.parents[frames[-1]])
        return frames

    def connected(self, a: str, b: str) -> bool:
        return self.ancestry(a)[-1] == self.ancestry(b)[-1]

    def body_of(self, frame: str) -> str:
        """Return the frame of whatever `frame` is fixed to: `base_link`, or else the topmost."""
        frames = self.ancestry(frame)
        return next((f for f in frames if f in self.moving or f == "base_link"), frames[-1])

    def ground_of(self, frame: str) -> str:
        """Return a frame that stands still while `frame` moves, or nothing if it does not move."""
        frames = self.ancestry(frame)
        grounds = [self.parents[each] for each in frames if each in self.moving]
        # A map may jump, so odometry's frame is better to predict in.
        odometry = (f for f in frames[1:] if "odom" in f)
        return next(odometry, grounds[-1] if grounds else "")

    def _take_one(self, topic: TopicSurvey, arrival: int, message: Message) -> None:
        header = getattr(message, "header", None)
        if topic.role == "transforms":
            is_static = topic.name.endswith("tf_static")
            self._take_transforms(message.transforms)
            header = message.transforms[0].header if message.transforms and not is_static else None
        elif header is not None:
            _count(topic.frames, [header.frame_id.lstrip("/")])
        topic.timing.add(arrival, None if header is None else stamp_from_time(header.stamp))
        if topic.role in _CONTENT:
            _CONTENT[topic.role](topic, message)

    def _take_transforms(self, links: Iterable[Message]) -> None:
        for link in links:
            child, t, q = (
                link.child_frame_id.lstrip("/"),
                link.transform.translation,
                link.transform.rotation,
            )
            if child in self.parents or len(self.parents) < _MAX_NAMES:
                self.parents[child] = link.header.frame_id.lstrip("/")
                if child not in self.moving:
                    pose = np.array([t.x, t.y, t.z, q.x, q.y, q.z, q.w])
                    if np.abs(pose - self._first_poses.setdefault(child, pose)).max() > 1e-6:
                        self.moving.add(child)


def _count(counter: Counter[str], names: Iterable[str]) -> None:
    for name in names:
        if name in counter or len(counter) < _MAX_NAMES:
            counter[name] += 1


def _count_faults(topic: TopicSurvey, codes: Any, reasons: tuple[str, ...], missing: Any) -> None:
    topic.items += len(codes)
    _count(topic.faults, [reasons[code] for code in codes[(codes != 0) & ~missing].tolist()])
    _count(topic.faults, [NO_COVARIANCE] * int(missing.sum()))


def _tracks(topic: TopicSurvey, message: Message) -> None:
    def refuse(reason: str) -> None:
        topic.items += 1
        _count(topic.faults, [reason])

    tracks: Tracks
    if topic.type in READERS:
        tracks = READERS[topic.type](message, None, refuse)
    else:
        tracks = tracks_from_message(message, refuse)
    checked = checks.check_tracks(tracks, _TRIAL_NOISE)
    missing = (np.einsum("nii->ni", tracks.covariance)[:, :2] == 0).any(axis=1)
    if topic.type not in READERS:
        missing |= checks.check_tracks(tracks, SensorParameters()).faults == gaussians.ZERO
    _count_faults(topic, checked.faults, checks.REASONS, missing & (checked.faults == 0))
    for remark, rows in checked.notes.items():
        _count(topic.faults, [] if remark.startswith(NO_COVARIANCE) else [remark] * len(rows))
    _count(topic.names, filter(None, tracks.labels))


def _blobs(topic: TopicSurvey, message: Message) -> None:
    if topic.type == blobs.POINT:
        found = blobs.blobs_from_point(message, "", np.eye(2))
    elif topic.type == blobs.DETECTIONS_2D:
        found = blobs.blobs_from_detections(message, "", np.eye(2))
    else:
        found = blobs.blobs_from_message(message, "", np.zeros((2, 2)))
    _count_gaussians(topic, found.pixels, found.covariances)
    _count(topic.names, filter(None, found.labels))


def _delays(topic: TopicSurvey, message: Message) -> None:
    found = delays_from_message(message)
    _count_gaussians(topic, found.delays[:, None], found.variances[:, None, None])
    _count(topic.names, (first for first, _ in found.pairs))


def _count_gaussians(topic: TopicSurvey, means: Array, covariances: Array) -> None:
    if len(means):
        codes = gaussians.mean_faults(means)
        codes = np.where(codes != 0, codes, gaussians.checked_covariances(covariances)[1])
        _count_faults(topic, codes, gaussians.FAULT_REASONS, codes == gaussians.ZERO)


def _pairings(topic: TopicSurvey, message: Message) -> None:
    noise = PoseParameters(sd_position=1.0, sd_direction=0.1)
    screened = screening.screen(view_from_message(message).pairings, noise)
    _count_faults(topic, screened.faults, screening.FAULT_REASONS, screened.replaced)


def _images(topic: TopicSurvey, message: Message) -> None:
    if message.encoding in _DEPTH_ENCODINGS:
        topic.role = "depth images"


def _camera_info(topic: TopicSurvey, message: Message) -> None:
    if topic.timing.count == 1:
        blobs.lens_from_camera_info(message)


def _audio(topic: TopicSurvey, message: Message) -> None:
    topic.items += len(getattr(getattr(message, "audio", message), "data", ()))


_CONTENT = {
    "tracks": _tracks,
    "blobs": _blobs,
    "delays": _delays,
    "pairings": _pairings,
    "images": _images,
    "camera info": _camera_info,
    "audio": _audio,
    "audio info": lambda topic, message: audio.format_from_info(message),
    "odometry": lambda topic, message: _count(
        topic.names, [getattr(message, "child_frame_id", message.header.frame_id).lstrip("/")]
    ),
}
