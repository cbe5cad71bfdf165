"""Common microphone arrays: the board lies in its xy plane, and its microphones face along z.

docs/front_ends.md names the source of each.
"""

import math
from typing import NamedTuple


class Preset(NamedTuple):
    places: dict[int, tuple[float, float]]
    """x and y in metres, by channel."""
    playback_channel: int | None = None


def _ring(
    first: int, count: int, radius: float, start: int, turn: int
) -> dict[int, tuple[float, float]]:
    """Return channels from `first` on, starting at `start` degrees; `turn` -1 is clockwise."""
    angles = (math.radians(start + turn * 360 * index / count) for index in range(count))
    return {first + i: (radius * math.cos(a), radius * math.sin(a)) for i, a in enumerate(angles)}


PRESETS = {
    "respeaker_usb": Preset(_ring(1, 4, 0.032, 180, 1), playback_channel=5),
    "respeaker_4": Preset(_ring(0, 4, 0.0405, 180, -1)),
    "respeaker_6": Preset(_ring(0, 6, 0.0463, 120, 1), playback_channel=6),
    "azure_kinect": Preset({0: (0.0, 0.0)} | _ring(1, 6, 0.040, 180, -1)),
    "uma_8": Preset({0: (0.0, 0.0)} | _ring(1, 6, 0.043, 90, -1)),
}
