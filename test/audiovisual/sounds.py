"""A motor, a talker who moves, and talkers around a ReSpeaker on a table."""

import functools
import math

import numpy as np
import scipy.fft

from fusion_nodes.audiovisual.simulation.sound import OVERSAMPLING, by_channel, record, speech
from fusion_nodes.sensors.rig import Box, MicrophoneArray, Rig

RATE = 16_000
_RING = np.array([[-1, 0, 0], [0, -1, 0], [1, 0, 0], [0, 1, 0]]) * 0.032 + [3, 2.5, 0.8]
TABLE = Rig(
    "room",
    arrays={"mic": MicrophoneArray(("a", "b", "c", "d"), _RING, (1, 2, 3, 4))},
    bounds=Box(np.zeros(3), np.array([6, 5, 2.7])),
)
TALKERS = np.array([[4.1, 2.7, 1.2], [2.3, 3.3, 1.25], [2.7, 1.5, 1.2]])
LOUDSPEAKER = np.array([3, 2.42, 0.65])


@functools.cache
def talking(who):
    """Two seconds of one of `TALKERS`, with a processed channel first and silent playback last."""
    random = np.random.default_rng(who)
    sound = record(TABLE, speech(2.0, RATE, random), RATE, TALKERS[who], 0.3)
    sound += random.normal(0, 3e-4, sound.shape).astype(np.float32)
    sound[:, 0] = np.roll(sound[:, 1:].mean(axis=1), 400)
    return np.pad(sound, ((0, 0), (0, 1)))


def motor(duration, rate, random):
    """Return a steady whine over a steady hiss, as loud as `speech`."""
    times = np.arange(round(duration * rate)) / rate
    tones = sum(np.sin(math.tau * (187 * k * times + random.random())) / k for k in range(1, 13))
    signal = tones + random.normal(0, 0.4, len(times))
    return 0.05 * signal / signal.std()


def record_moving(rig, signal, rate, path):
    """Return what the microphones hear, with no echo, of a source at `path` (samples, 3)."""
    fine = scipy.fft.irfft(scipy.fft.rfft(signal), len(signal) * OVERSAMPLING) * OVERSAMPLING
    grid, now = np.arange(len(fine)) / OVERSAMPLING, np.arange(len(signal))
    lags = [np.linalg.norm(path - m, axis=1) / rig.speed_of_sound for m in rig.microphones.values()]
    return by_channel(rig, [np.interp(now - lag * rate, grid, fine, 0.0) for lag in lags])
