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

    def prior(self, stamp: int) -> float:
        """Return the chance that the source makes the next sound."""
        kept = 0.0 if self.listened is None else math.exp(-seconds(stamp - self.listened) / _TURN)
        return min(max(_USUALLY + kept * (self.chance - _USUALLY), _LEAST), _MOST)

    def note(self, stamp: int, chance: float, peaks: Sequence[Peak]) -> None:
        """Record the `chance` that this step's sound was the source's, and the peaks it took."""
        self.chance, self.listened = chance, stamp
        if peaks:
            self.steady = all(peak.steady for peak in peaks)
        if peaks and not self.steady:
            if self.spoke is None or stamp - self.spoke > _PAUSE:
                self.utterance = _FRAME
            else:
                self.utterance += min(seconds(stamp - self.spoke), 3 * _FRAME)
            self.spoke = stamp

    def speaking(self, stamp: int) -> float:
        """Return the probability of speech now, which fades once nothing is heard."""
        if self.listened is None or self.steady:
            return 0.0
        return self.chance * math.exp(-max(seconds(stamp - self.listened) / _FADING - 1, 0.0))


def choose_speaker(current: str, voices: Mapping[str, Voice], stamp: int, min_speech: float) -> str:
    """Return the speaker's id: the `current` one, until it is quiet and another has spoken enough."""
    if current not in voices:
        current = ""
    elif (spoke := voices[current].spoke) is not None and seconds(stamp - spoke) < _FADING:
        return current
    talkers = [
        name
        for name, voice in voices.items()
        if voice.spoke == stamp and voice.utterance >= min_speech - 1e-9
    ]
    return max(talkers, key=lambda name: voices[name].utterance, default=current)
