"""Small rigs and sounds with known delays."""

import numpy as np

from fusion_nodes.audiovisual.front_ends.audio_windows import AudioWindows
from fusion_nodes.audiovisual.gcc_phat import DelayExtractor, DelayParameters
from fusion_nodes.sensors.rig import MicrophoneArray, Rig
from fusion_nodes.streams.rejections import Rejections


def pair_rig(spacing=0.34, channels=(0, 1)):
    positions = np.array([[0.0, 0, 0], [spacing, 0, 0]])
    return Rig("room", arrays={"bar": MicrophoneArray(("a", "b"), positions, channels)})


def lagged_noise(count, lag, seed=0):
    """White noise (count, 2) in which channel 0 lags channel 1 by `lag` samples."""
    size = 2 * count
    spectrum = np.fft.rfft(np.random.default_rng(seed).normal(0, 0.1, size))
    late = spectrum * np.exp(-2j * np.pi * np.fft.rfftfreq(size) * lag)
    return np.fft.irfft([late, spectrum], size).T[:count].astype(np.float32)


def listen(rig, sound, rate, **parameters):
    extractor = DelayExtractor(rig, rate, sound.shape[1], DelayParameters(**parameters))
    return [delays for _, delays in AudioWindows(extractor, Rejections(), "").add(sound, 0)]


def best_errors(rig, windows, source):
    """Rows of error and stated deviation, for each pair's best peak in each window."""
    rows = []
    for delays in windows:
        for pair in dict.fromkeys(delays.pairs):
            best = delays.pairs.index(pair)
            error = delays.delays[best] - rig.delays(source, [pair])[0]
            rows.append((error, np.sqrt(delays.variances[best])))
    return np.reshape(rows, (-1, 2))
