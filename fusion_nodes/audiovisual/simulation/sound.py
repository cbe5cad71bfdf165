"""Simulated sound: talkers, as a rig's microphones record them."""

import math

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.sensors.rig import Box, Rig

OVERSAMPLING = 8


def speech(duration: float, rate: int, random: np.random.Generator) -> Array:
    """Return syllables of a gliding pitch with breath, each under formants of its own."""
    signal, start = np.zeros(round(duration * rate)), 0
    while (length := min(round(random.uniform(0.12, 0.28) * rate), len(signal) - start)) > 16:
        first, last = random.uniform(100, 190, 2)
        cycles = np.cumsum(np.linspace(first, last, length)) / rate
        pulses = np.diff(np.floor(cycles), prepend=0) + random.normal(0, 0.03, length)
        frequencies = scipy.fft.rfftfreq(length, 1 / rate)
        formants = random.uniform([300, 1000, 2400], [800, 2200, 4500])[:, None]
        shape = (1 / np.hypot(1, (frequencies - formants) / 150) * 500 / formants).sum(axis=0)
        syllable = scipy.fft.irfft(scipy.fft.rfft(pulses - pulses.mean()) * shape, length)
        signal[start : start + length] = syllable * np.sin(np.linspace(0, math.pi, length))
        start += length + round(random.uniform(0.0, 0.06) * rate)
    return 0.05 * signal / signal.std()


def record(rig: Rig, signal: Array, rate: int, source: ArrayLike, rt60: float = 0.0) -> Array:
    """Return what the microphones hear (samples, channels) of a source at rest, at one level.

    With a reverberation time `rt60` in seconds, the rig's bounds are walls that echo.
    """
    place = np.asarray(source, dtype=float)
    images, gains = place[None], np.ones(1)
    if rt60 and rig.bounds is not None:
        images, gains = _images(rig.bounds, place, rt60, rig.speed_of_sound)
    heard = []
    for microphone in rig.microphones.values():
        distances = np.linalg.norm(images - microphone, axis=1)
        # Arrivals on a finer grid than the samples' give delays finer than a sample.
        whole, part = np.divmod(distances / rig.speed_of_sound * rate * OVERSAMPLING, 1)
        size = scipy.fft.next_fast_len(len(signal) + int(whole.max()) // OVERSAMPLING + 2)
        taps, levels = whole.astype(int), gains * distances.min() / distances
        response = np.bincount(taps, levels * (1 - part), size * OVERSAMPLING)
        response += np.bincount(taps + 1, levels * part, size * OVERSAMPLING)
        spectrum = scipy.fft.rfft(response)[: size // 2 + 1] * scipy.fft.rfft(signal, size)
        heard.append(scipy.fft.irfft(spectrum, size)[: len(signal)])
    return by_channel(rig, heard)


def by_channel(rig: Rig, signals: list[Array]) -> Array:
    """Return one signal for each microphone as a recording (samples, channels)."""
    channels = [channel for array in rig.arrays.values() for channel in array.channels]
    recording = np.zeros((len(signals[0]), max(channels) + 1), np.float32)
    recording[:, channels] = np.transpose(signals)
    return recording


def _images(room: Box, source: Array, rt60: float, speed: float) -> tuple[Array, Array]:
    """Return the source's mirror images (n, 3) and their gains, by Eyring's formula."""
    size = room.high - room.low
    free_path = 2 / (1 / size).sum()
    reflection = 10 ** (-3 * free_path / (speed * rt60))
    reaches = np.ceil(0.5 * rt60 * speed / size).astype(int)
    cells = np.stack(np.meshgrid(*(np.arange(-n, n + 1) for n in reaches)), -1).reshape(-1, 3)
    inside = np.where(cells % 2, room.high - source, source - room.low)
    return room.low + cells * size + inside, reflection ** np.abs(cells).sum(axis=1)
