"""Who speaks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fusion_nodes.audiovisual.observations import Peak
from fusion_nodes.streams.stamps import SECOND, seconds

_FRAME = 0.04
"""Seconds that a sound is taken to have lasted when it is first heard."""
_PAUSE = 3 * SECOND // 10
"""A longer silence ends an utterance."""
_FADING = 0.12
_HUMMING = 0.4
_TURN = 1.0
"""Seconds for which having spoken makes it likelier to speak."""
_USUALLY, _LEAST, _MOST = 0.3, 0.1, 0.9


@dataclass
class Voice:
    """What has been heard of one source."""

    chance: float = _USUALLY
    listened: int | None = None
    spoke: int | None = None
    utterance: float = 0.0
    steady: bool = False
    hummed: float = 0.0

    def prior(self, stamp: int) -> float:
        """Return the chance that the source makes the next sound."""
        kept = 0.0 if self.listened is None else math.exp(-seconds(stamp - self.listened) / _TURN)
        return min(max(_USUALLY + kept * (self.chance - _USUALLY), _LEAST), _MOST)

    def note(self, stamp: int, chance: float, peaks: Sequence[Peak]) -> None:
        """Record the `chance` that this step's sound was the source's, and the peaks it took."""
        self.chance, self.listened = chance, stamp
        if peaks:
            self.steady = all(peak.steady for peak in peaks)
            self.hummed = self.hummed + _FRAME if self.steady else 0.0
        if peaks and not self.steady:
            if self.spoke is None or stamp - self.spoke > _PAUSE:
                self.utterance = _FRAME
            else:
                self.utterance += min(seconds(stamp - self.spoke), 3 * _FRAME)
            self.spoke = stamp

    def is_noise(self) -> bool:
        """Say whether it has lately been heard, and only as a steady sound."""
        return self.hummed > _HUMMING

    def speaking(self, stamp: int) -> float:
        """Return the probability of speech now, which fades once nothing is heard."""
        if self.listened is None or self.steady:
            return 0.0
        return self.chance * math.exp(-max(seconds(stamp - self.listened) / _FADING - 1, 0.0))


class Floor:
    """Who has the floor: the speaker keeps it until it is quiet and another has spoken enough."""

    def __init__(self, min_speech: float) -> None:
        self._min_speech = min_speech - 1e-9
        self._current = self._previous = ""

    def choose(self, voices: Mapping[str, Voice], stamp: int) -> str:
        """Return the speaker's id, or nothing, given the voices of all sources by id."""
        # A motor sounds like speech when it starts; the floor returns once it proves steady.
        if self._current in voices and voices[self._current].is_noise():
            self._current, self._previous = self._previous, ""
        spoke = voices[self._current].spoke if self._current in voices else None
        if spoke is not None and seconds(stamp - spoke) < _FADING:
            return self._current
        talkers = [
            name
            for name, voice in voices.items()
            if voice.spoke == stamp and voice.utterance >= self._min_speech
        ]
        if talkers:
            self._previous = self._current
            self._current = max(talkers, key=lambda name: voices[name].utterance)
        return self._current if self._current in voices else ""
