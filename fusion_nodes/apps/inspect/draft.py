"""A parameter file in the making, with the reason for each value."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from fusion_nodes.apps.inspect.clocks import clock_of
from fusion_nodes.apps.inspect.survey import Survey, TopicSurvey
from fusion_nodes.files.yaml_file import format_yaml
from fusion_nodes.streams.rejections import one_line
from fusion_nodes.streams.stepper import StepperParameters

_LONGEST_WAIT = 5.0
_GENERIC = frozenset(
    ("tracks", "objects", "detections", "blobs", "image", "image_raw", "image_rect", "output", "tf")
)


class Draft:
    """`notes` say what was left out or guessed; they go to the terminal and into the file."""

    def __init__(self, survey: Survey, topics: Sequence[str] = (), namespace: str = "") -> None:
        self.survey, self.namespace = survey, namespace
        self.values: dict[str, dict[str, Any]] = {}
        self.notes: list[str] = []
        self._reasons: dict[tuple[str, str], str] = {}
        self.chosen = topics

    def sensors(self, *roles: str) -> list[TopicSurvey]:
        """Return the topics of these roles that the user has not ruled out."""
        found = self.survey.with_role(*roles)
        return [topic for topic in found if not self.chosen or topic.name in self.chosen]

    def add(self, part: "Draft") -> None:
        """Take in one robot's draft, with its nodes under their full names."""
        self.notes += part.notes
        for (node, name), reason in part._reasons.items():
            self.set(f"{part.namespace}/{node}", name, part.values[node][name], reason)

    def set(self, node: str, name: str, value: Any, reason: str = "") -> None:
        self.values.setdefault(node, {})[name] = value
        self._reasons[node, name] = reason

    def connect(self, node: str, name: str, topic: TopicSurvey) -> None:
        """Give an input its topic and type, and put its stamps on the robot's clock."""
        self.set(node, f"{name}.topic", topic.name)
        self.set(node, f"{name}.type", topic.type)
        clock = clock_of(self.survey, topic)
        if clock.by_arrival:
            self.set(node, f"{name}.stamp_by_arrival", True, clock.finding)
        if clock.time_offset:
            self.set(node, f"{name}.time_offset", round(clock.time_offset, 4), clock.finding)

    def allow_time(self, node: str, topics: Iterable[TopicSurvey]) -> None:
        """Make a node wait long enough for the latest and for the slowest of its inputs."""
        defaults = StepperParameters()
        topics = [topic for topic in topics if not topic.name.endswith("tf_static")]
        clocks = [clock_of(self.survey, topic) for topic in topics]
        latest = max(
            clock.lag + (0.0 if clock.by_arrival else topic.timing.jitter)
            for topic, clock in zip(topics, clocks, strict=True)
        )
        wait = min(latest - min(clock.lag for clock in clocks), _LONGEST_WAIT) + 0.1
        if wait > defaults.max_delay:
            self.set(node, "max_delay", round(wait, 2), "some messages arrive this late")
        silence = min(max(2 * max(topic.timing.period for topic in topics), 2 * wait), 60.0)
        if silence > defaults.input_timeout:
            self.set(node, "input_timeout", round(silence, 2), "an input is slow or late")

    def text(self) -> str:
        lines = [f"# {one_line(note)}" for note in self.notes]
        lines.append("# `fusion-nodes parameters NODE` lists all that can be set.")
        for node, values in self.values.items():
            lines += ["", f"{node}:" if "/" in node else f"/**/{node}:", "  ros__parameters:"]
            for name, value in values.items():
                if reason := self._reasons[node, name]:
                    lines.append(f"    # {one_line(reason)}")
                lines += [f"    {line}" for line in format_yaml({name: value}).splitlines()]
        return "\n".join(lines) + "\n"


def sensor_names(
    topics: Sequence[TopicSurvey], reserved: Iterable[str] = (), namespace: str = ""
) -> list[str]:
    """Return a short, distinct parameter name for each topic: `lidar` for `/lidar/objects`."""
    paths = [
        [
            re.sub(r"\W", "_", part, flags=re.ASCII)
            for part in t.name.removeprefix(namespace).split("/")
            if part and part != "compressed"
        ]
        for t in topics
    ]
    names, taken = [], {*reserved, "tf_static", "odometry"}
    for path in paths:
        own = [part for part in path if sum(part in other for other in paths) == 1]
        telling = [part for part in own if part not in _GENERIC] or own or path[-2:]
        name = "_".join(telling[-2:])[:60] or "sensor"
        name = name if name[0].isalpha() else f"sensor_{name}"
        while name in taken:
            name += "_2"
        taken.add(name)
        names.append(name)
    return names


def nearest(topic: TopicSurvey, others: Sequence[TopicSurvey]) -> TopicSurvey | None:
    """Return the companion of a topic, such as its `CameraInfo`: by frame, then by namespace."""

    def closeness(other: TopicSurvey) -> tuple[bool, int, int]:
        a, b = topic.name.split("/")[1:-1], other.name.split("/")[1:-1]
        shared = next(
            (n for n, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b))
        )
        return bool(topic.frame) and other.frame == topic.frame, shared, -len(b)

    best = max(others, key=closeness, default=None)
    return best if best and (any(closeness(best)[:2]) or len(others) == 1) else None
