"""One entry of a node's diagnostics, free of ROS."""

from dataclasses import dataclass, field

OK, WARN, ERROR, STALE = 0, 1, 2, 3
DECIDED = "decided"
"""The name of the status that says, by input, how a node has chosen to read its data."""


@dataclass(frozen=True)
class Status:
    """How one part is doing. A `message` at WARN or above is also logged, throttled."""

    name: str
    level: int
    message: str
    values: dict[str, str] = field(default_factory=dict)
