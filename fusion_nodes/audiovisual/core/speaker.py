"""Who has the floor."""

from collections.abc import Mapping
from dataclasses import dataclass

from fusion_nodes.streams.stamps import SECOND, nanoseconds

_WINDOW = SECOND // 25
_BREATH, _PAUSE = SECOND // 8, 3 * SECOND // 10
"""A longer silence lets another take the floor, and ends an utterance."""
_HUMMING = 10
"""Windows in a row that show a sound to be steady."""


@dataclass
class _Voice:
    began: int
    spoke: int
    hummed: int = 0


class Floor:
    """The `speaker` keeps the floor until it is quiet and another has spoken for long enough."""

    def __init__(self, min_speech: float) -> None:
        self._min_speech = nanoseconds(min_speech) - _WINDOW
        self._voices: dict[str, _Voice] = {}
        self.speaker = self._previous = ""

    def note(self, stamp: int, sounds: Mapping[str, bool], born: Mapping[str, int]) -> None:
        """Take whether each source that is heard now is steady, and when each source was born."""
        self._voices = {name: voice for name, voice in self._voices.items() if name in born}
        for name, steady in sounds.items():
            # A voice has been heard for a moment by the time that it gets its id.
            began = born[name] if stamp - born[name] <= _PAUSE else stamp
            voice = self._voices.setdefault(name, _Voice(began, began - steady))
            voice.hummed = voice.hummed + 1 if steady else 0
            if not steady:
                voice.began, voice.spoke = (
                    stamp if stamp - voice.spoke > _PAUSE else voice.began,
                    stamp,
                )
        # A motor sounds like speech when it starts; the floor returns once it proves steady.
        if (holder := self._voices.get(self.speaker)) and holder.hummed > _HUMMING:
            self.speaker, self._previous = self._previous, ""
        if (holder := self._voices.get(self.speaker)) and stamp - holder.spoke < _BREATH:
            return
        starts = {name: v.began for name, v in self._voices.items() if v.spoke == stamp}
        if starts and stamp - min(starts.values()) >= self._min_speech:
            self._previous, self.speaker = self.speaker, min(starts, key=starts.__getitem__)
