"""Tell other robots' fusers from this robot's sensors.

A robot is a namespace. The sensors that a list names as sources are relative to the namespace of
its fuser, as topics are, so clones may all call a sensor `legs`.
"""

from collections.abc import Callable, Iterable, Sequence

from fusion_nodes.errors import InputError
from fusion_nodes.tracks.core.sources import Sources

_PRIVATE_FRAMES = frozenset(("odom", "odom_combined", "base_link", "base_footprint"))
"""Each robot has its own frame of these names."""


class Origin:
    """Where one input comes from. `resolve` gives a topic's full name for this node."""

    def __init__(self, topic: str, peer: str, resolve: Callable[[str], str]) -> None:
        topic, output = resolve(topic), resolve("~/tracks")
        self._home, own_name = resolve("x").rpartition("/")[0], output.split("/")[-2]
        self._namespace, node, _ = ("/" + topic).rsplit("/", 2)
        self._namespace = self._namespace[1:]
        self.is_own_output = topic == output
        self._is_abroad = peer != "never" and not _one_robot(self._home, self._namespace)
        self.is_peer = peer == "always" or (self._is_abroad and node in (own_name, "track_fuser"))
        """Whether it is another robot's. A renamed fuser shows that by its first sources."""

    def renamed(self, sources: Sequence[Sources]) -> Sequence[Sources]:
        """Return another fuser's sources under the names that they have here."""
        self.is_peer |= self._is_abroad
        names = {sensor: self._local(sensor) for row in sources for sensor, _, _ in row}
        if all(theirs == ours for theirs, ours in names.items()):
            return sources
        return [tuple(each._replace(sensor=names[each.sensor]) for each in row) for row in sources]

    def check_frame(self, ancestry: Iterable[str]) -> None:
        """Refuse a peer's list in a frame that, here, is a part of this robot."""
        frames = list(ancestry)
        if self.is_peer and not _PRIVATE_FRAMES.isdisjoint(frames):
            raise InputError(
                f"comes from another robot, whose frame '{frames[0]}' is not this robot's; set its "
                "output_frame to a shared one such as map, or this input's peer to never"
            )

    def _local(self, sensor: str) -> str:
        if not sensor.startswith("/"):
            return f"{self._namespace}/{sensor}" if self._is_abroad else sensor
        namespace, _, name = sensor.rpartition("/")
        return name if _one_robot(self._home, namespace) else sensor


def _one_robot(first: str, second: str) -> bool:
    """Say whether two namespaces are the same, or one lies in the other, which is not the root."""
    outer, inner = sorted((first, second), key=len)
    return outer == inner or (bool(outer) and inner.startswith(outer + "/"))
