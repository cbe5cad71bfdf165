"""Delays on recorded and simulated speech, and the audio clock over an hour."""

from pathlib import Path

import numpy as np

from benchmarks import harness
from fusion_nodes.audiovisual.core.measurements import Delays
from fusion_nodes.audiovisual.front_ends.audio_clock import AudioClock
from fusion_nodes.audiovisual.front_ends.audio_windows import AudioWindows
from fusion_nodes.audiovisual.gcc_phat import DelayExtractor, DelayParameters
from fusion_nodes.audiovisual.io.audio_files import delays_from_recordings
from fusion_nodes.audiovisual.simulation.recorder import chunk_times
from fusion_nodes.audiovisual.simulation.room import paper_rig, walk
from fusion_nodes.audiovisual.simulation.sound import record, speech
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.files.tables import read_table
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.sensors.rig import Rig
from fusion_nodes.streams.rejections import Rejections
from fusion_nodes.streams.stamps import nanoseconds

_RATE = 16_000
_ECHO = 1e-4
"""Seconds. A delay that is further off belongs to another peak."""


def run() -> None:
    for chunk in (0.01, 0.032, 0.128):
        _clock(chunk, jitter=0.003, bound=True)
    _clock(0.032, jitter=0.01, bound=False)
    for rt60 in (0.0, 0.3, 0.6):
        _simulated(rt60)
    scenes = harness.shared_data() / "audiovisual"
    seq11 = scenes / "av163-seq11-audio"
    _recorded(seq11 / "rig-6mic.yaml", "reference.csv", DelayParameters(), 0.78)
    _recorded(seq11 / "rig-6mic.yaml", "reference.csv", DelayParameters(peak_memory=0.0))
    _recorded(seq11 / "rig.yaml", "reference.csv", DelayParameters(), 0.78)
    _recorded(scenes / "polimi-line" / "rig.yaml", "truth.csv", DelayParameters())


def _errors(rig: Rig, delays: Delays, source: Array) -> Array:
    """Return the error and stated deviation (pairs, 2) of each best peak within an array."""
    rows = np.full((len(rig.pairs), 2), np.nan)
    for row, pair, truth in zip(rows, rig.pairs, rig.delays(source, rig.pairs), strict=True):
        if pair in delays.pairs:
            best = delays.pairs.index(pair)
            row[:] = delays.delays[best] - truth, np.sqrt(delays.variances[best])
    return rows


def _report(name: str, rows: Array, bound: float = 0.0) -> None:
    errors, deviations = np.abs(rows).T
    given, right, close = np.isfinite(errors), errors < _ECHO, errors < 1 / _RATE
    covered = (errors < 1.96 * deviations)[right].mean()
    measured = (
        f"{close.mean():.1%} of all windows and {close[given].mean():.1%} of the delays given are "
        f"within a sample; the 95% interval holds {covered:.0%} of those on the right peak"
    )
    harness.figure(name, measured, f"{bound:.0%}" if bound else "", close.mean() >= bound)


def _recorded(rig_path: Path, truth: str, parameters: DelayParameters, bound: float = 0.0) -> None:
    rig, folder = read_rig(rig_path), rig_path.parent
    windows = dict(delays_from_recordings(rig, [str(folder / "audio.wav")], parameters))
    table, half = read_table(folder / truth), nanoseconds(0.02)
    rows = [
        _errors(rig, windows[middle], source)
        for stamp, source in zip(table.times().tolist(), table.vectors("xyz"), strict=True)
        for middle in (stamp - half, stamp, stamp + half)
        if middle in windows
    ]
    memory = "" if parameters.peak_memory else ", no peak memory"
    _report(f"{folder.name}, {len(rig.microphones)} microphones{memory}", np.vstack(rows), bound)


def _simulated(rt60: float) -> None:
    rig, random, rows = paper_rig(), np.random.default_rng(1), []
    for take in range(12):
        source = walk(5.0 * take)
        sound = record(rig, speech(2.0, _RATE, random), _RATE, source, rt60)
        sound += random.normal(0, sound.std() / 30, sound.shape)
        windows = AudioWindows(DelayExtractor(rig, _RATE, 6), Rejections(), "").add(sound, 0)
        rows += [_errors(rig, delays, source) for _, delays in windows]
    _report(f"Simulated speech, RT60 {rt60:g} s, 30 dB above noise", np.vstack(rows))


def _clock(chunk: float, jitter: float, bound: bool) -> None:
    errors = []
    for seed, drift in enumerate((1e-4, -1e-4)):
        clock, length = AudioClock(1000), round(1000 * chunk)
        for _, start, arrival in chunk_times(3600, chunk, drift=drift, jitter=jitter, seed=seed):
            # Each chunk carries its true time in place of sound.
            timed = clock.add(np.full((length, 1), start), arrival - nanoseconds(chunk))
            errors += [abs(each.stamp - int(each.samples[0, 0])) / 1e6 for each in timed]
    name = f"An hour at ±100 ppm, {1000 * chunk:g} ms chunks, {1000 * jitter:g} ms mean jitter"
    measured = f"worst {max(errors):.1f} ms, 99th percentile {np.percentile(errors, 99):.1f} ms"
    harness.figure(name, measured, "20 ms" if bound else "", not bound or max(errors) <= 20)
