"""Delays between microphones by GCC-PHAT (Knapp and Carter, 1976), one window at a time."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.audiovisual.background import Background
from fusion_nodes.audiovisual.correlator import TINY, Correlator
from fusion_nodes.audiovisual.measurements import Delays
from fusion_nodes.audiovisual.microphone_pairs import MicrophonePairs
from fusion_nodes.audiovisual.rig import Rig
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.parameters import check_parameters, parameter

MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 1_000, 768_000
_FEWEST_BINS = 16
_LOUDEST = 1e30
# Noise passes each of these, in standard deviations, in about one window of a thousand.
_ABOVE_CHANCE, _SAME_PLACE = 2.2, 3.2


@dataclass(frozen=True)
class DelayParameters:
    """How delays are taken from audio."""

    window: float = parameter(
        0.04, "Audio per delay. Longer suits echoing rooms.", unit="s", minimum=0.004, maximum=1
    )
    hop: float = parameter(0.04, "Time between windows.", unit="s", minimum=0.004, maximum=10)
    min_frequency: float = parameter(200.0, "Lower end of the band.", unit="Hz", minimum=0)
    max_frequency: float = parameter(
        7500.0, "Upper end of the band; at most 47% of the sample rate is used.", unit="Hz", above=0
    )
    min_level: float = parameter(
        -120.0, "Sound in the band below this is silence.", unit="dBFS", minimum=-200, maximum=0
    )
    max_peaks: int = parameter(3, "Peaks per pair, the best and its rivals.", minimum=1, maximum=8)
    rival_ratio: float = parameter(
        0.7, "How high a rival must be, against the best peak.", above=0, maximum=1
    )
    peak_memory: float = parameter(
        0.06,
        "How long earlier windows help to rank peaks. They never move a delay.",
        unit="s",
        minimum=0,
        maximum=2,
    )
    delay_floor: float = parameter(
        5e-6,
        "Standard deviation added for microphones that are not quite alike.",
        unit="s",
        minimum=1e-9,
        maximum=0.01,
    )
    echo_error: float = parameter(
        2.5e-5,
        "Standard deviation added for early echoes, less so as a peak nears 1.",
        unit="s",
        minimum=0,
        maximum=0.01,
    )
    background_time: float = parameter(
        0.6, "A sound that holds for this long is steady, and so not speech.", unit="s", above=0
    )
    steady_sounds: bool = parameter(True, "Give delays of steady sounds too, marked as such.")
    cross_array_spacing: float = parameter(
        1.5,
        "Arrays in one recording are paired with each other up to this distance; 0 for never.",
        unit="m",
        minimum=0,
    )
    max_pairs: int = parameter(
        128, "Beyond this, an even selection of the pairs is used.", minimum=1, maximum=500
    )

    def __post_init__(self) -> None:
        check_parameters(self)
        if (self.max_frequency - self.min_frequency) * self.window < _FEWEST_BINS:
            raise InputError(
                "the band from min_frequency to max_frequency is too narrow for this window; "
                "widen either"
            )


class DelayExtractor:
    """Turns consecutive windows of one recording into delays.

    `arrays` names the rig's arrays that are in the recording, and so share its clock; by default
    all. Windows are `length` samples long and `hop` samples apart.
    """

    def __init__(
        self,
        rig: Rig,
        sample_rate: float,
        channels: int,
        parameters: DelayParameters | None = None,
        arrays: Sequence[str] = (),
    ) -> None:
        self.parameters = p = parameters or DelayParameters()
        if not MIN_SAMPLE_RATE <= sample_rate <= MAX_SAMPLE_RATE:
            raise InputError(
                f"the sample rate must be from {MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE} Hz"
            )
        self.sample_rate = sample_rate
        self.length, self.hop = (int(span * sample_rate + 1e-6) for span in (p.window, p.hop))
        self.window = self.length / sample_rate
        self.pairs = MicrophonePairs.choose(
            rig,
            arrays or list(rig.arrays),
            channels,
            p.cross_array_spacing,
            p.max_pairs,
            self.window,
        )
        low = max(math.ceil(p.min_frequency * self.window), 1)
        high = int(min(p.max_frequency, 0.47 * sample_rate) * self.window) + 1
        if high - low < _FEWEST_BINS:
            raise InputError(
                f"audio at {sample_rate:g} Hz holds too little above min_frequency; "
                "lower that, or lengthen the window"
            )
        self._bins = high - low
        # Noise can push the peak of a sound along a pair's axis a little past the limit.
        slack = p.delay_floor + p.echo_error
        self._correlator = Correlator(self.pairs, self.length, self.window, slice(low, high), slack)
        self._quietest = self._correlator.full_scale * 10 ** (p.min_level / 10)
        self._rows = np.arange(len(self.pairs.names))
        scatter = np.sqrt(np.diag(self.pairs.averager))
        highest_by_chance = np.sqrt(2 * np.log(self._correlator.chance_peaks))
        self._chance = self.pairs.averager @ highest_by_chance + _ABOVE_CHANCE * scatter
        self._chance_in_place = _SAME_PLACE * scatter
        self._carry = math.exp(-p.hop / p.peak_memory) if p.peak_memory else 0.0
        self.reset()

    def reset(self) -> None:
        """Forget all earlier sound."""
        self._background = Background(
            self._bins, self.parameters.background_time, self.parameters.hop
        )
        self._background_has_direction = False
        self._scores = np.zeros(self._correlator.allowed.shape, np.float32)
        self._last_lags = self._rows
        self._since_heard = math.inf

    def extract(self, samples: Array) -> Delays:
        """Return the delays in one window, shape (`length`, channels), with 1 as full scale.

        Each pair's best peak comes before its rivals. Silence, noise that comes from nowhere and
        samples that are not finite give no delay.
        """
        with np.errstate(all="ignore"):
            spectra = self._correlator.spectra(samples)
            magnitudes = np.abs(spectra)
            power = (magnitudes * magnitudes).sum(axis=0)
            level = float(power.sum())
        if not level < _LOUDEST:
            return Delays.empty(self.window)
        weights = self._background.weigh(power + TINY, self._background_has_direction)
        total = float(weights.sum())
        self._scores *= self._carry
        self._since_heard += self.parameters.hop
        if level < self._quietest or total <= 0:
            self._background_has_direction = False
            return Delays.empty(self.window)
        weights /= total
        magnitudes += TINY
        return self._delays(self._correlator.correlate(spectra / magnitudes, weights), weights)

    def _delays(self, correlation: Array, weights: Array) -> Delays:
        heights = correlation[:, 1:-1]
        is_peak = heights > np.maximum(np.maximum(correlation[:, :-2], correlation[:, 2:]), 0)
        is_peak &= self._correlator.allowed
        variance, slope_variance = self._correlator.noise(weights)
        noise = math.sqrt(variance)
        heard, steady = self._listen(heights, is_peak, noise)
        if not heard.any():
            return Delays.empty(self.window)
        self._scores += heights
        scores = self._scores * is_peak
        best = scores.argmax(axis=1)
        if not self._background.steady:
            self._last_lags, self._since_heard = best, 0.0
        rows, lags = self._choose(scores, best, heard, heights > 2 * noise)
        delays, peaks, curvatures = self._correlator.refine(correlation, rows, lags)
        limits, p = self.pairs.limits[rows], self.parameters
        # A peak moves by the noise in the correlation's slope, over its curvature.
        spread = np.minimum(slope_variance / curvatures**2, limits**2)
        variances = (1 - peaks * peaks) * (spread + p.echo_error**2) + p.delay_floor**2
        names = self.pairs.names
        pairs = tuple([names[row] for row in rows.tolist()])
        delays = np.minimum(np.maximum(delays, -limits), limits)
        return Delays(pairs, delays, variances, peaks, self.window, steady)

    def _listen(self, heights: Array, is_peak: BoolArray, noise: float) -> tuple[BoolArray, bool]:
        """Return which pairs hear a sound to report, and whether it is steady.

        The pairs of an array are judged together. Knowing where to look, a fading sound can be
        followed well below the level at which it could be found.
        """
        background, averager = self._background, self.pairs.averager
        found = averager @ (heights * is_peak).max(axis=1) > noise * self._chance
        if not background.steady and found.all():
            return found, False
        followed = averager @ heights[self._rows, self._last_lags] > noise * self._chance_in_place
        followed &= self._since_heard < self.parameters.background_time
        if not background.steady:
            return found | followed, False
        if background.is_pause and followed.any() and not self._background_has_direction:
            return followed, False
        self._background_has_direction = bool(found.any())
        return found & (self.parameters.steady_sounds and not background.is_pause), True

    def _choose(
        self, scores: Array, best: IntArray, heard: BoolArray, clear: BoolArray
    ) -> tuple[IntArray, IntArray]:
        """Return the pairs and lags of the peaks to report, by pair and then by falling score."""
        highest = scores[self._rows, best]
        clear[self._rows, best] = True
        needed = np.where(heard, self.parameters.rival_ratio * highest, np.inf)
        rows, lags = np.nonzero((scores >= np.maximum(needed, TINY)[:, None]) & clear)
        order = np.lexsort((-scores[rows, lags], rows))
        order = order[np.arange(len(rows)) - rows.searchsorted(rows) < self.parameters.max_peaks]
        return rows[order], lags[order]


def gcc_phat(
    samples: ArrayLike, sample_rate: float, rig: Rig, parameters: DelayParameters | None = None
) -> Delays:
    """Return the delays in one window of audio, shape (samples, channels), on its own.

    The window is as long as `samples`. For a recording use `DelayExtractor`, which also learns
    the background.
    """
    window = np.asarray(samples)
    if window.ndim != 2 or not sample_rate > 0:
        raise InputError("audio needs the shape (samples, channels) and a positive sample rate")
    given = dataclasses.replace(parameters or DelayParameters(), window=len(window) / sample_rate)
    extractor = DelayExtractor(rig, sample_rate, window.shape[1], given)
    # One window cannot show that a sound is steady.
    return dataclasses.replace(extractor.extract(window), steady=False)
