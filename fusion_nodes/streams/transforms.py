"""A transform buffer that never blocks, never extrapolates and never assumes identity."""

from bisect import bisect_left
from dataclasses import dataclass, field

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.streams.stamps import SECOND

_HISTORY = 30 * SECOND
_REWIND = SECOND
_MAX_SAMPLES = 5_000
_MAX_RUNS = 3
_MAX_FRAMES = 1_000


class TransformUnavailable(InputError):
    """The buffer cannot relate two frames at a stamp. The text names both frames."""


@dataclass
class _Run:
    """Samples of one link on one unbroken timeline, sorted by stamp."""

    stamps: list[int] = field(default_factory=list)
    samples: list[Transform] = field(default_factory=list)

    def add(self, stamp: int, sample: Transform) -> None:
        index = bisect_left(self.stamps, stamp)
        if index < len(self.stamps) and self.stamps[index] == stamp:
            return
        self.stamps.insert(index, stamp)
        self.samples.insert(index, sample)
        stale = bisect_left(self.stamps, self.stamps[-1] - _HISTORY) - 1
        excess = max(stale, len(self.stamps) - _MAX_SAMPLES, 0)
        del self.stamps[:excess], self.samples[:excess]

    def at(self, stamp: int) -> Transform | None:
        if not self.stamps[0] <= stamp <= self.stamps[-1]:
            return None
        index = bisect_left(self.stamps, stamp)
        if self.stamps[index] == stamp:
            return self.samples[index]
        before, after = self.stamps[index - 1 : index + 1]
        fraction = (stamp - before) / (after - before)
        return self.samples[index - 1].interpolate(self.samples[index], fraction)


@dataclass
class _Link:
    """A frame's place in its parent.

    A jump in time starts a new run in front of the old ones. So a stray stamp harms nothing, and
    a looping bag may rewind TF a little before or after it rewinds the data.
    """

    parent: str
    static: Transform | None = None
    runs: list[_Run] = field(default_factory=list)
    former: list[tuple[int, "_Link"]] = field(default_factory=list)
    """Links to earlier parents, oldest first, each with the stamp at which it ended."""

    def add(self, stamp: int, sample: Transform) -> None:
        fitting = (run for run in self.runs if -_REWIND <= stamp - run.stamps[-1] <= _HISTORY)
        run = next(fitting, None) or _Run()
        run.add(stamp, sample)
        self.runs = [run, *(other for other in self.runs if other is not run)][:_MAX_RUNS]

    def successor(self, parent: str, stamp: int) -> "_Link":
        """Return the link to a new parent from `stamp` on; until then the last sample holds."""
        if not self.runs or not 0 < stamp - self.runs[0].stamps[-1] <= _HISTORY:
            return _Link(parent)
        self.runs[0].add(stamp - 1, self.runs[0].samples[-1])
        former, self.former = [*self.former, (stamp, self)], []
        return _Link(parent, former=former[-_MAX_RUNS:])

    def valid_at(self, stamp: int | None) -> "_Link":
        """Return the link to the parent that the frame had then, as tf2 does."""
        ended = (link for end, link in self.former if stamp is not None and stamp < end)
        return next(ended, self)

    def at(self, stamp: int) -> Transform | None:
        if self.static is not None:
            return self.static
        return next(filter(None, (run.at(stamp) for run in self.runs)), None)


class TransformBuffer:
    """The tree of frames, with 30 s of history for each moving link."""

    def __init__(self) -> None:
        self._links: dict[str, _Link] = {}

    def add(
        self, parent: str, child: str, stamp: int, parent_from_child: Transform, static: bool
    ) -> None:
        """Record where `child` is in `parent`; raise `InputError` if the tree cannot hold it."""
        parent, child = parent.lstrip("/"), child.lstrip("/")
        if not parent or not child:
            raise InputError("transform has an empty frame name")
        link = self._links.get(child)
        if link is None or link.parent != parent:
            if child in self._ancestry(parent):
                raise InputError("transform would close a loop of frames")
            link = _Link(parent) if link is None or static else link.successor(parent, stamp)
        self._links.pop(child, None)
        self._links[child] = link
        if static:
            link.static, link.runs = parent_from_child, []
        else:
            link.static = None
            link.add(stamp, parent_from_child)
        if len(self._links) > _MAX_FRAMES:
            # Nodes that name a frame after each object never stop: forget the stalest moving one.
            moving = (name for name, other in self._links.items() if other.static is None)
            del self._links[next(moving, child)]

    def lookup(self, target: str, source: str, stamp: int) -> Transform:
        """Return `target_from_source` at `stamp`, or raise `TransformUnavailable`."""
        path = self._path(target, source, stamp)
        if path is None:
            raise TransformUnavailable(
                f"no transform from frame '{source}' to '{target}'; publish it on /tf or "
                "/tf_static, or play the bag from its start"
            )
        sides = []
        for links in path:
            ancestor_from_frame = Transform.identity()
            for link in links:
                sample = link.at(stamp)
                if sample is None:
                    raise TransformUnavailable(
                        f"the transform from frame '{source}' to '{target}' does not cover the "
                        "stamp; check its publisher's clock, or raise max_delay"
                    )
                ancestor_from_frame = sample @ ancestor_from_frame
            sides.append(ancestor_from_frame)
        return sides[0].inverse() @ sides[1]

    def can_lookup(self, target: str, source: str, stamp: int) -> bool:
        """Say whether `lookup` would succeed, without computing anything."""
        path = self._path(target, source, stamp)
        return path is not None and all(
            link.static is not None or any(r.stamps[0] <= stamp <= r.stamps[-1] for r in link.runs)
            for links in path
            for link in links
        )

    def connected(self, target: str, source: str) -> bool:
        """Say whether the two frames are in one tree, whatever the time."""
        return self._path(target, source) is not None

    def ancestry(self, frame: str) -> list[str]:
        """Return a frame and those above it."""
        return list(self._ancestry(frame))

    def is_moving(self, target: str, source: str) -> bool:
        """Say whether the two frames are joined through a link that is not static."""
        path = self._path(target, source)
        return path is not None and any(link.static is None for links in path for link in links)

    def rewind(self, abandoned: int) -> None:
        """Forget the moving samples of the timeline that was left at stamp `abandoned`."""
        for link in self._links.values():
            restarted = any(run.stamps[-1] >= abandoned - _REWIND for run in link.runs[1:])
            # Where only a stray stamp of the data is left behind, TF has never been there.
            unconcerned = all(run.stamps[-1] < abandoned - _HISTORY for run in link.runs)
            link.runs = link.runs[:1] if restarted or unconcerned else []
            link.former = []

    def _ancestry(self, frame: str, stamp: int | None = None) -> dict[str, _Link | None]:
        """Return a frame and its ancestors, each with its link upwards: at `stamp`, or now."""
        frames: dict[str, _Link | None] = {}
        while frame not in frames:
            link = frames[frame] = (
                self._links[frame].valid_at(stamp) if frame in self._links else None
            )
            frame = link.parent if link else frame
        return frames

    def _path(
        self, target: str, source: str, stamp: int | None = None
    ) -> tuple[list[_Link], list[_Link]] | None:
        """Return the links from each frame up to their nearest common ancestor."""
        targets, sources = (self._ancestry(frame.lstrip("/"), stamp) for frame in (target, source))
        if targets.keys().isdisjoint(sources):
            return None
        return (
            [link for name, link in targets.items() if link and name not in sources],
            [link for name, link in sources.items() if link and name not in targets],
        )
