"""Stamps are integer nanoseconds, because a float loses them at Unix times."""

SECOND = 1_000_000_000
MAX_STAMP = 2**31 * SECOND - 1
"""The last stamp that `builtin_interfaces/Time` can hold."""
NEVER = -(2**62)
"""The stamp of what has not happened. Not 0, as a table's times may be negative."""


def nanoseconds(duration: float) -> int:
    """Return a duration given in seconds as nanoseconds."""
    return round(duration * SECOND)


def seconds(duration: int) -> float:
    """Return a duration given in nanoseconds as seconds."""
    return duration / SECOND


def format_stamp(stamp: int) -> str:
    """Return a stamp as exact decimal seconds, such as `1700000000.25`."""
    whole, fraction = divmod(abs(int(stamp)), SECOND)
    return f"{'-' if stamp < 0 else ''}{whole}.{f'{fraction:09d}'.rstrip('0') or '0'}"
