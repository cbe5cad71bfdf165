"""Tell the format of audio that no `AudioInfo` describes, from its samples and its byte rate."""

import numpy as np

from fusion_nodes.audiovisual.io.audio_messages import AudioFormat, SampleFormat
from fusion_nodes.geometry.arrays import Array

_RATES = (8000, 16000, 22050, 32000, 44100, 48000, 96000)
_FORMATS = ("S16LE", "S24LE", "F32LE", "S32LE")
"""Narrow ones first: every other narrow sample can pass for a wide one, but not the reverse."""
_SPARE_CHANNELS = 3
_RATE_TOLERANCE = 0.04


def guess_format(
    chunks: list[bytes], bytes_per_second: float, used: list[int], fewest: int
) -> AudioFormat:
    """Return the format in which the channels that are `used` look most like microphones.

    The audio has at least `fewest` channels.
    """
    guesses: list[tuple[tuple[float, ...], AudioFormat]] = []
    data = np.frombuffer(b"".join(chunks), np.uint8)
    for name in _FORMATS:
        layout = SampleFormat.parse(name)
        for channels in range(fewest, fewest + 1 + _SPARE_CHANNELS):
            frame = layout.size * channels
            misses = [abs(bytes_per_second / (frame * rate) - 1) for rate in _RATES]
            whole = all(len(chunk) % frame == 0 for chunk in chunks)
            odd = not whole or _is_odd(layout.decode(data).reshape(-1, channels)[:, used])
            rank = not whole, odd, max(min(misses), _RATE_TOLERANCE), len(guesses)
            guesses.append((rank, AudioFormat(_RATES[int(np.argmin(misses))], channels, name)))
    return min(guesses, key=lambda guess: guess[0])[1]


def _is_odd(samples: Array) -> bool:
    """A sample's low bytes, read as a sample, are silent or fill the whole scale evenly."""
    if not samples.size or not np.abs(samples).max() <= 1.5:
        return True
    levels = samples.astype(float).std(axis=0)
    return not 1e-3 * levels.max() < levels.min() <= levels.max() < 0.45
