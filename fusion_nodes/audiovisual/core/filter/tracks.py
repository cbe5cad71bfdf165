"""What is known of a source that is being followed, apart from its place and motion."""

from dataclasses import dataclass, field

from fusion_nodes.streams.stamps import NEVER, SECOND


@dataclass(eq=False, slots=True)
class Track:
    """One Bernoulli component. Its states are a row of the tracker's `Modes`."""

    born: int
    existence: float
    visible: float
    """The probability that it is neither hidden from all cameras nor turned away from them."""
    sounding: float
    """The probability that it is in the middle of making sound."""
    steady: bool = False
    """Whether its last sound was steady, and so no speech."""
    id: int = 0
    anchor: str = ""
    """The sensor from which its range counts: a camera, while one sees it."""
    seen: int = NEVER
    heard: int = NEVER
    measured: dict[str, int] = field(default_factory=dict)
    """The stamp of each sensor's newest measurement of it."""
    detection: dict[str, float] = field(default_factory=dict)
    """How often each camera has lately seen it, when it was in view."""
    angles: dict[str, float] = field(default_factory=dict)
    """The stated error of its newest blob in each camera, in radians."""
    blobs: dict[str, int] = field(default_factory=dict)
    peaks: list[int] = field(default_factory=list)
    """What it took in this step: a sighting from each camera, and peaks."""

    @property
    def updated(self) -> int:
        return max(self.seen, self.heard)

    @property
    def by_ear(self) -> bool:
        """Whether it was last followed by sound alone."""
        return self.heard - self.seen > SECOND

    def arrays(self) -> list[str]:
        """Return the arrays that have lately heard it, if no camera has ever seen it."""
        if self.seen != NEVER:
            return []
        lately = (name for name, stamp in self.measured.items() if self.heard - stamp <= SECOND)
        return [name for name in lately if name not in self.angles]
