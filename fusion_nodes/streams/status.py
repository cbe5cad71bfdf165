"""One entry of a node's diagnostics, free of ROS."""

from dataclasses import dataclass, field

OK, WARN, ERROR = 0, 1, 2


@dataclass(frozen=True)
class Status:
    """How one part is doing. A `message` at WARN or above is also logged, throttled."""

    name: str
    level: int
    message: str
    values: dict[str, str] = field(default_factory=dict)
