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

    def add(self, stamp: int, sample: Transform) -> None:
        fitting = (run for run in self.runs if -_REWIND <= stamp - run.stamps[-1] <= _HISTORY)
        run = next(fitting, None) or _Run()
        run.add(stamp, sample)
        self.runs = [run, *(other for other in self.runs if other is not run)][:_MAX_RUNS]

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
            link = _Link(parent)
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
        path = self._path(target, source)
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
        path = self._path(target, source)
        return path is not None and all(
            link.static is not None or any(r.stamps[0] <= stamp <= r.stamps[-1] for r in link.runs)
            for links in path
            for link in links
        )

    def connected(self, target: str, source: str) -> bool:
        """Say whether the two frames are in one tree, whatever the time."""
        return self._path(target, source) is not None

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

    def _ancestry(self, frame: str) -> list[str]:
        frames = [frame]
        while frames[-1] in self._links:
            frames.append(self._links[frames[-1]].parent)
        return frames

    def _path(self, target: str, source: str) -> tuple[list[_Link], list[_Link]] | None:
        """Return the links from each frame up to their nearest common ancestor."""
        targets, sources = self._ancestry(target.lstrip("/")), self._ancestry(source.lstrip("/"))
        if targets[-1] != sources[-1]:
            return None
        while targets and sources and targets[-1] == sources[-1]:
            del targets[-1], sources[-1]
        return [self._links[name] for name in targets], [self._links[name] for name in sources]
