"""Go through a bag once, and note what each usable topic is like."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fusion_nodes.apps.convert.to_tables import KINDS
from fusion_nodes.apps.inspect.timing import Timing
from fusion_nodes.apps.replay.nodes import robots_of
from fusion_nodes.audiovisual.io import audio_messages, blob_messages
from fusion_nodes.audiovisual.io.delay_messages import delays_from_message
from fusion_nodes.errors import InputError
from fusion_nodes.geometry import gaussians
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.pose.core import screening
from fusion_nodes.pose.core.parameters import PoseParameters
from fusion_nodes.pose.io.pairing_messages import view_from_message
from fusion_nodes.pose.io.tag_messages import TAGS
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.camera_info import CAMERA_INFO, lens_from_camera_info
from fusion_nodes.ros.common import TF, Message, link_pose, stamp_and_frame
from fusion_nodes.ros.images import PIXEL_DECODERS, is_depth
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.tracks.core import checks
from fusion_nodes.tracks.core.parameters import SensorParameters
from fusion_nodes.tracks.core.readings import placed
from fusion_nodes.tracks.core.tracks import Tracks
from fusion_nodes.tracks.io.detections import RADAR_SCAN, returns_from_message
from fusion_nodes.tracks.io.foreign_tracks import READERS, tracks_from_boxes
from fusion_nodes.tracks.io.messages import tracks_from_message

ROLES = {
    **KINDS,
    blob_messages.POINT: "blobs",
    **dict.fromkeys(PIXEL_DECODERS, "images"),
    TAGS: "tags",
    CAMERA_INFO: "camera info",
    **dict.fromkeys(
        [audio_messages.AUDIO, audio_messages.STAMPED_AUDIO, audio_messages.DESCRIBED_AUDIO],
        "audio",
    ),
    audio_messages.AUDIO_INFO: "audio info",
    "sensor_msgs/msg/PointCloud2": "clouds",
    "nav_msgs/msg/Odometry": "odometry",
    "geometry_msgs/msg/TwistStamped": "odometry",
    TF: "transforms",
}
"""What the nodes can make of each type."""

NO_COVARIANCE = "a variance is zero or not given"

_MAX_NAMES = 2000
_AUDIO_SAMPLE = 500_000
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
    chunks: list[bytes] = field(default_factory=list)
    """The first `_AUDIO_SAMPLE` bytes or so of audio that are not silent."""
    ids: Counter[str] = field(default_factory=Counter)
    """Those of tracks."""
    usable: int = 0
    """How many tracks passed the checks."""
    checksum: float = 0.0
    """Of the tracks' positions, by which a converted copy of a topic is known."""
    is_fused: bool = False
    """Whether its tracks name their sources, as only a fuser's do."""
    size: tuple[int, int] | None = None
    """Of the first image, or the extent of the pixels of blobs."""
    lens: Lens | None = None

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
    robots: dict[str, "Survey"] = field(default_factory=dict)
    """Where several namespaces have each their own TF, the survey of each."""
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
        robots = {
            namespace: cls({n: t for n, t in topics.items() if n.startswith(namespace + "/")})
            for namespace in robots_of(topics)
        }
        return cls(topics, robots=robots)

    def take(self, records: Iterable[tuple[str, int, Message]]) -> None:
        """Take `bag.messages(self.topics)`."""
        with np.errstate(all="ignore"):
            for name, arrival, message in records:
                topic = self.topics[name]
                try:
                    self._take_one(topic, arrival, message)
                except InputError as error:
                    _count(topic.faults, [str(error)])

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
        ground = next(filter(_is_odometry, frames), grounds[-1] if grounds else "")
        return "" if ground == frame else ground

    def _take_one(self, topic: TopicSurvey, arrival: int, message: Message) -> None:
        stamp = None
        if topic.role == "transforms":
            _count(topic.faults, self._take_transforms(message.transforms))
            for robot in (each for each in self.robots.values() if topic.name in each.topics):
                robot._take_transforms(message.transforms)
            # A localiser stamps the odometry's frame ahead of time, so that it is never waited for.
            timed = [link for link in message.transforms if not _is_odometry(link.child_frame_id)]
            if timed and not topic.name.endswith("tf_static"):
                stamp = stamp_and_frame(timed[0])[0]
        elif hasattr(message, "header"):
            stamp, frame = stamp_and_frame(message)
            if frame or getattr(message, "detections", True):
                _count(topic.frames, [frame])
        topic.timing.add(arrival, stamp)
        if topic.role in _CONTENT:
            _CONTENT[topic.role](topic, message)

    def _take_transforms(self, links: Iterable[Message]) -> list[str]:
        """Return the faults of the links."""
        faults = []
        for link in links:
            child = link.child_frame_id.lstrip("/")
            try:
                place = link_pose(link)
            except InputError as error:
                faults.append(f"'{child}' in '{link.header.frame_id}': {error}")
                continue
            if child in self.parents or len(self.parents) < _MAX_NAMES:
                self.parents[child] = link.header.frame_id.lstrip("/")
                if child not in self.moving:
                    pose = np.append(place.rotation, place.translation)
                    if np.abs(pose - self._first_poses.setdefault(child, pose)).max() > 1e-6:
                        self.moving.add(child)
        return faults


def _is_odometry(frame: str) -> bool:
    return "odom" in frame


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
        tracks = tracks_from_boxes(READERS[topic.type](message), None, refuse)
    elif topic.type == RADAR_SCAN:
        tracks = placed(returns_from_message(message))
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
    _count(topic.ids, filter(None, tracks.ids))
    topic.checksum += float(np.square(tracks.mean[:, :2]).sum())
    topic.is_fused |= tracks.sources is not None
    topic.usable += int((checked.faults == 0).sum())


def _blobs(topic: TopicSurvey, message: Message) -> None:
    if topic.type == blob_messages.POINT:
        found = blob_messages.blobs_from_point(message, "", np.eye(2))
    elif topic.type == blob_messages.DETECTIONS_2D:
        found = blob_messages.blobs_from_detections(message, "", np.eye(2))
    else:
        found = blob_messages.blobs_from_message(message, "", np.zeros((2, 2)))
    _count_gaussians(topic, found.pixels, found.covariances)
    _count(topic.names, filter(None, found.labels))
    reach = np.fmax.reduce([topic.size or (0, 0), *np.clip(found.pixels, 0, 1e6)])
    topic.size = int(reach[0]), int(reach[1])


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
    if is_depth(message):
        topic.role = "depth images"
    if topic.size is None:
        topic.size = PIXEL_DECODERS[topic.type](message).shape[1::-1]


def _camera_info(topic: TopicSurvey, message: Message) -> None:
    if topic.lens is None:
        topic.lens = lens_from_camera_info(message)


def _audio(topic: TopicSurvey, message: Message) -> None:
    data = bytes(getattr(getattr(message, "audio", message), "data", b""))
    topic.items += len(data)
    if sum(map(len, topic.chunks)) < _AUDIO_SAMPLE and data.strip(b"\0"):
        topic.chunks.append(data)


_CONTENT = {
    "tracks": _tracks,
    "blobs": _blobs,
    "delays": _delays,
    "pairings": _pairings,
    "images": _images,
    "camera info": _camera_info,
    "audio": _audio,
    "audio info": lambda topic, message: audio_messages.format_from_info(message),
    "odometry": lambda topic, message: _count(
        topic.names, [getattr(message, "child_frame_id", message.header.frame_id).lstrip("/")]
    ),
}
