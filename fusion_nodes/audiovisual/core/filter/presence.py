"""Whether sources exist, can be seen and make sound: three Markov chains for each track.

So a silence or a turned head costs a track little of its existence.
"""

import math
from typing import Any

import numpy as np

from fusion_nodes.audiovisual.core.filter.tracks import Tracks
from fusion_nodes.streams.stamps import SECOND, nanoseconds
from fusion_nodes.tracking import existence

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


def predict(tracks: Tracks, stamp: int, elapsed: float, coast_time: float, listens: bool) -> None:
    """Move the tracks' probabilities on by `elapsed` seconds, to `stamp`."""
    # What is lost after a short life is more likely gone, or was never there.
    earned = np.minimum(2 * (tracks.updated - tracks.born) / SECOND + _WINDOW, _STAY)
    lost = stamp - tracks.updated > nanoseconds(coast_time + elapsed)
    stays = np.where(tracks.by_ear, _SEATED_STAY, np.where(lost, earned, _STAY))
    tracks.existence = existence.survived(tracks.existence, elapsed, stays)
    tracks.visible = _switched(tracks.visible, _VISIBLE_TIME, _HIDDEN_TIME, elapsed)
    # Sounds come at random while a source talks, so time without one is evidence of silence.
    for _ in range(parts := min(math.ceil(elapsed / (2 * _WINDOW)), 50) * listens):
        sounding = _switched(tracks.sounding, _SOUND_TIME, _QUIET_TIME, elapsed / parts)
        expected = -math.expm1(-_SOUND_RATE * elapsed / parts)
        tracks.existence = existence.after_miss(tracks.existence, sounding * expected)
        tracks.sounding = existence.after_miss(sounding, expected)


def unseen(before: float, known: int, elapsed: float) -> float:
    """Predict how many sources no camera has seen yet. They come as fast as `known` ones go."""
    return float(_relaxed(before, 1 + known, _STAY, elapsed))


def unheard(before: float, elapsed: float) -> float:
    """Predict how many voices no array has heard yet."""
    return float(_relaxed(before, _NEW_VOICES * _NEW_VOICE_TIME, _NEW_VOICE_TIME, elapsed))


def _switched(chance: Any, on_time: float, off_time: float, elapsed: float) -> Any:
    usual = on_time / (on_time + off_time)
    return _relaxed(chance, usual, usual * off_time, elapsed)


def _relaxed(value: Any, settled: float, time: float, elapsed: float) -> Any:
    return settled + (value - settled) * math.exp(-elapsed / time)
