"""Whether sources exist, can be seen and make sound: three Markov chains for each track.

So a silence or a turned head costs a track little of its existence.
"""

import math

from fusion_nodes.audiovisual.core.filter.tracks import Track
from fusion_nodes.streams.stamps import SECOND, nanoseconds

_STAY, _SEATED_STAY = 20.0, 300.0
"""Seconds that a source stays on average: one that is seen, and one that is only heard."""
_VISIBLE_TIME, _HIDDEN_TIME = 10.0, 3.0
_SOUND_TIME, _QUIET_TIME = 1.0, 10.0
"""Seconds for which each state lasts on average."""
_SOUND_RATE, _WINDOW = 8.0, 0.04
"""Windows a second that give the delays of a talker, and the seconds that a window stands for."""
_NEW_VOICES, _NEW_VOICE_TIME = 0.05, 5.0
"""Voices that begin in a second, and the seconds over which they add up during a silence."""

USUALLY_SOUNDING = _SOUND_TIME / _QUIET_TIME
HEARD = _SOUND_RATE * _WINDOW
"""The chance that one window gives the delays of a source that is sounding."""


def predict(
    tracks: list[Track], stamp: int, elapsed: float, coast_time: float, listens: bool
) -> None:
    """Move the tracks' probabilities on by `elapsed` seconds, to `stamp`."""
    lost = stamp - nanoseconds(coast_time + elapsed)
    parts = min(math.ceil(elapsed / (2 * _WINDOW)), 50) * listens
    for track in tracks:
        stay = _SEATED_STAY if track.by_ear else _STAY
        if track.updated < lost and not track.by_ear:
            # What is lost after a short life is more likely gone, or was never there.
            stay = min(2 * (track.updated - track.born) / SECOND + _WINDOW, _STAY)
        track.existence *= math.exp(-elapsed / stay)
        track.visible = _switched(track.visible, _VISIBLE_TIME, _HIDDEN_TIME, elapsed)
        # Sounds come at random while a source talks, so time without one is evidence of silence.
        for _ in range(parts):
            sounding = _switched(track.sounding, _SOUND_TIME, _QUIET_TIME, elapsed / parts)
            expected = -math.expm1(-_SOUND_RATE * elapsed / parts)
            track.existence = after_miss(track.existence, sounding * expected)
            track.sounding = after_miss(sounding, expected)


def after_miss(chance: float, detection: float) -> float:
    """Update the `chance` of what was not reported, though it would be with this probability."""
    return chance * (1 - detection) / max(1 - chance * detection, 1e-9)


def unseen(before: float, known: int, elapsed: float) -> float:
    """Predict how many sources no camera has seen yet. They come as fast as `known` ones go."""
    return _relaxed(before, 1 + known, _STAY, elapsed)


def unheard(before: float, elapsed: float) -> float:
    """Predict how many voices no array has heard yet."""
    return _relaxed(before, _NEW_VOICES * _NEW_VOICE_TIME, _NEW_VOICE_TIME, elapsed)


def _switched(chance: float, on_time: float, off_time: float, elapsed: float) -> float:
    usual = on_time / (on_time + off_time)
    return _relaxed(chance, usual, usual * off_time, elapsed)


def _relaxed(value: float, settled: float, time: float, elapsed: float) -> float:
    return settled + (value - settled) * math.exp(-elapsed / time)
