"""One entry of a node's diagnostics, free of ROS."""

from dataclasses import dataclass, field

OK, WARN, ERROR, STALE = 0, 1, 2, 3
DECIDED = "decided"
"""The name of the status that says, by input, how a node has chosen to read its data."""
HEALTH = "health of "
"""With a sensor's name, a status whose values are, as far as the estimator has them: `correction`
and `sd` of x, y, z, roll, pitch, yaw and time; `noise scale` and `sd noise scale`; `disputed with`,
the sensors that may be at fault instead; and `remedy`, for the parameter file."""
SET = "set "
"""Starts the name of a value that a remedy gives to one parameter."""
CANNOT_TELL = "cannot tell"


@dataclass(frozen=True)
class Status:
    """How one part is doing. A `message` at WARN or above is also logged, throttled."""

    name: str
    level: int
    message: str
    values: dict[str, str] = field(default_factory=dict)


def told(value: float | None) -> str:
    """Return an estimate as a status's value."""
    return CANNOT_TELL if value is None else f"{value:.4f}"
