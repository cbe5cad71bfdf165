"""GCC-PHAT against pyroomacoustics: six pairs, 40 ms at 48 kHz. Also the time for an image."""

import numpy as np

from benchmarks import harness
from fusion_nodes.audiovisual.blob_detection import detect_blobs
from fusion_nodes.audiovisual.core.measurements import Delays
from fusion_nodes.audiovisual.gcc_phat import DelayExtractor
from fusion_nodes.audiovisual.simulation.room import paper_rig, walk
from fusion_nodes.audiovisual.simulation.sound import record, speech
from fusion_nodes.geometry.arrays import Array

_RATE = 48_000
_BATCH = 50


def run() -> None:
    from pyroomacoustics.experimental.localization import tdoa

    rig, random = paper_rig(), np.random.default_rng(0)
    extractor = DelayExtractor(rig, _RATE, 6)
    pairs = list(zip(extractor.pairs.first, extractor.pairs.second, strict=True))

    def peer(channels: Array, interp: int = 1) -> list[float]:
        return [tdoa(channels[a], channels[b], interp, fs=_RATE, phat=True) for a, b in pairs]

    ours, theirs, finer, misses = [], [], [], []
    for take in range(30):
        source = walk(2.0 * take)
        sound = record(rig, speech(_BATCH * 0.04, _RATE, random), _RATE, source, rt60=0.15)
        sound += random.normal(0, sound.std() / 100, sound.shape).astype(np.float32)
        windows = list(sound.reshape(_BATCH, -1, 6))
        our_times, found = harness.timed(extractor.extract, windows)
        channels = [window.T.copy() for window in windows]
        peer_times, lags = harness.timed(peer, channels)
        finer += harness.timed(lambda each: peer(each, interp=8), channels)[0]
        # Silence is quicker for us, and must not flatter the ratio.
        ours += [time for time, delays in zip(our_times, found, strict=True) if len(delays)]
        theirs += peer_times
        errors = np.array([[_best(d, rig.pairs) for d in found], lags]) - rig.delays(
            source, rig.pairs
        )
        misses.append((~(np.abs(errors) < 3 / _RATE)).mean(axis=(1, 2)))
    our_misses, peer_misses = np.mean(misses, axis=0)
    name = "GCC-PHAT against pyroomacoustics (error: share not within 3 samples)"
    harness.compare(name, ours, theirs, 4, (our_misses, peer_misses))
    ratio = np.median(finer) / np.median(ours)
    harness.figure(
        "The peer, finer than a sample too", f"{harness.timing(finer)}; {ratio:.3g} times ours"
    )

    image = random.integers(0, 60, (576, 720), np.uint8)
    image[200:212, 300:312] = 255
    harness.figure(
        "Blobs of a grey 720 × 576 image",
        harness.timing(harness.timed(detect_blobs, [image] * 200)[0]),
    )


def _best(delays: Delays, pairs: list[tuple[str, str]]) -> list[float]:
    return [delays.delays[delays.pairs.index(p)] if p in delays.pairs else np.nan for p in pairs]
