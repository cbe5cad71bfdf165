"""Delays between microphones by GCC-PHAT (Knapp and Carter, 1976), one window at a time."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from fusion_nodes.audiovisual.background import Background
from fusion_nodes.audiovisual.measurements import MAX_DELAYS, Delays
from fusion_nodes.audiovisual.microphone_pairs import MicrophonePairs
from fusion_nodes.audiovisual.rig import Rig
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.parameters import check_parameters, parameter

MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 1_000, 768_000
_FEWEST_BINS = 16
_TAPER = 0.125
"""The share of the window that fades, at each end."""
_BIN_OVERLAP = 1.15
"""Bins per independent bin under that taper."""
_OVERSAMPLING = 5
"""Lags per period of the highest frequency: enough for a parabola to fit within 0.3 µs."""
_TINY = 1e-30
_LOUDEST = 1e30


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
        1e-5,
        "Standard deviation added for unequal microphones and early echoes.",
        unit="s",
        minimum=1e-9,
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
    all. Only `extract` changes the state, which is the background and the last correlations.
    """

    def __init__(
        self,
        rig: Rig,
        sample_rate: float,
        parameters: DelayParameters | None = None,
        arrays: Sequence[str] = (),
    ) -> None:
        self.parameters = p = parameters or DelayParameters()
        if not MIN_SAMPLE_RATE <= sample_rate <= MAX_SAMPLE_RATE:
            raise InputError(
                f"the sample rate must be from {MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE} Hz"
            )
        self.sample_rate = sample_rate
        self.length = int(p.window * sample_rate + 1e-6)
        self.hop = int(p.hop * sample_rate + 1e-6)
        self.window = self.length / sample_rate
        self.pairs = MicrophonePairs.choose(
            rig, arrays or list(rig.arrays), p.cross_array_spacing, p.max_pairs, self.window
        )
        low = max(math.ceil(p.min_frequency * self.window), 1)
        high = int(min(p.max_frequency, 0.47 * sample_rate) * self.window) + 1
        if high - low < _FEWEST_BINS:
            raise InputError(
                f"audio at {sample_rate:g} Hz holds too little above min_frequency; "
                "lower that, or lengthen the window"
            )
        self._band = slice(low, high)
        self._frequencies = 2 * math.pi * np.arange(low, high) / self.window
        self._plan_spectra()
        self._plan_lags(high)
        self.reset()

    def _plan_spectra(self) -> None:
        place = (np.arange(self.length) + 0.5) / self.length
        edge = np.minimum(np.minimum(place, 1 - place) / _TAPER, 1)
        self._taper = (np.sin(edge * math.pi / 2) ** 2).astype(np.float32)
        self._averager = np.full(self.length, 1 / self.length, np.float32)
        full_scale = len(self.pairs.channels) * self.length * float(self._taper @ self._taper) / 2
        self._quietest = full_scale * 10 ** (self.parameters.min_level / 10)

    def _plan_lags(self, high: int) -> None:
        self._size = scipy.fft.next_fast_len(_OVERSAMPLING * high, real=True)
        self._step = self.window / self._size
        # Noise can push the peak of a sound along the pair's axis a little past the limit.
        limits = self.pairs.limits + 2 * self.parameters.delay_floor + self._step
        self._reach = min(math.ceil(limits.max() / self._step), self._size // 2 - 2)
        lags = np.arange(-self._reach, self._reach + 1) * self._step
        self._allowed = np.abs(lags) <= limits[:, None]
        # Delaying the correlation puts the lags of interest side by side at its start.
        shift = np.exp(-1j * self._frequencies * (self._reach + 1) * self._step)
        self._shift = (shift * self._size / 2).astype(np.complex64)
        self._cross = np.zeros((len(limits), self._size // 2 + 1), np.complex64)
        self._squared_frequencies = (self._frequencies**2).astype(np.float32)
        # Rice's formula gives the number of peaks that noise alone makes among a pair's lags.
        chance_peaks = 2 + limits * math.sqrt(self._squared_frequencies.mean()) / math.pi
        group_sizes = 1 / np.diag(self.pairs.averager)
        self._chance = self.pairs.averager @ np.sqrt(2 * np.log(chance_peaks))
        self._chance += 2.2 / np.sqrt(group_sizes)
        memory, hop = self.parameters.peak_memory, self.hop / self.sample_rate
        self._carry = math.exp(-hop / memory) if memory else 0.0

    def reset(self) -> None:
        """Forget all earlier sound."""
        memory, hop = self.parameters.background_time, self.hop / self.sample_rate
        self._background = Background(len(self._frequencies), memory, hop)
        self._background_has_direction = False
        self._scores = np.zeros(self._allowed.shape, np.float32)

    def check_channels(self, channels: int) -> None:
        """Refuse audio that lacks a channel of the rig."""
        needed = int(self.pairs.channels.max())
        if needed >= channels:
            raise InputError(
                f"the rig uses channel {needed}, counting from 0, but the audio has {channels} "
                f"channel{'s' * (channels != 1)}; correct the microphones' channel"
            )

    def extract(self, samples: Array) -> Delays:
        """Return the delays in one window, shape (`length`, channels), with 1 as full scale.

        Each pair's best peak comes before its rivals. Silence, noise that comes from nowhere and
        samples that are not finite give no delay.
        """
        with np.errstate(all="ignore"):
            spectra = self._spectra(samples)
            magnitudes = np.abs(spectra)
            power = np.einsum("mk,mk->k", magnitudes, magnitudes)
            level = float(power.sum())
        if not level < _LOUDEST:
            return Delays.empty(self.window)
        power += _TINY
        weights = self._background.weigh(power, self._background_has_direction)
        total = float(weights.sum())
        steady = self._background.steady
        self._scores *= self._carry
        if level < self._quietest or total <= 0:
            self._background_has_direction = False
            return Delays.empty(self.window)
        weights /= total
        spectra /= magnitudes + _TINY
        delays = self._peaks(self._correlate(spectra, weights), weights, steady)
        if steady:
            self._background_has_direction = len(delays) > 0
            if self._background.is_pause or not self.parameters.steady_sounds:
                return Delays.empty(self.window)
        return delays

    def _spectra(self, samples: Array) -> Array:
        signals = samples.T[self.pairs.channels].astype(np.float32, copy=False)
        # A converter's offset would leak into the band with the same phase on every channel.
        signals -= (signals @ self._averager)[:, None]
        signals *= self._taper
        return scipy.fft.rfft(signals)[:, self._band]

    def _correlate(self, phases: Array, weights: Array) -> Array:
        """Return each pair's correlation, at most 1, with one spare lag at either end."""
        first = (phases * (weights * self._shift))[self.pairs.first]
        np.multiply(first, phases.conj()[self.pairs.second], out=self._cross[:, self._band])
        return scipy.fft.irfft(self._cross, self._size)[:, : 2 * self._reach + 3]

    def _peaks(self, correlation: Array, weights: Array, steady: bool) -> Delays:
        before, middle, after = correlation[:, :-2], correlation[:, 1:-1], correlation[:, 2:]
        is_peak = (middle > np.maximum(np.maximum(before, after), 0)) & self._allowed
        squares = weights * weights
        noise = math.sqrt(_BIN_OVERLAP * float(squares.sum()) / 2)
        heard = self.pairs.averager @ (middle * is_peak).max(axis=1) > noise * self._chance
        if not heard.any():
            return Delays.empty(self.window)
        scores = self._scores + middle
        if not steady or not self._background.is_pause:
            self._scores = scores
        rows, lags = self._best(scores * is_peak, heard, middle > 2 * noise)
        left, centre, right = before[rows, lags], middle[rows, lags], after[rows, lags]
        bend, slope = (centre - left) + (centre - right), 0.5 * (right - left)
        offsets = slope / bend
        heights = np.minimum(centre + 0.5 * slope * offsets, 1).astype(float)
        limits = self.pairs.limits[rows]
        delays = np.minimum(
            np.maximum((lags + offsets - self._reach) * self._step, -limits), limits
        )
        # The peak moves by the noise in the correlation's slope, over its curvature.
        slope_noise = _BIN_OVERLAP * float(squares @ self._squared_frequencies) / 2
        variances = (1 - heights**2) * slope_noise * (self._step**2 / bend.astype(float)) ** 2
        variances = np.minimum(variances, limits**2) + self.parameters.delay_floor**2
        names = self.pairs.names
        pairs = tuple([names[row] for row in rows.tolist()])
        return Delays(pairs, delays, variances, heights, self.window, steady)

    def _best(self, scores: Array, heard: BoolArray, clear: BoolArray) -> tuple[IntArray, IntArray]:
        """Return the pairs and lags of the peaks to report, by pair and then by falling score."""
        best = scores.max(axis=1, keepdims=True)
        needed = np.where(clear, self.parameters.rival_ratio * best, best)
        rows, lags = np.nonzero((scores >= np.maximum(needed, _TINY)) & heard[:, None])
        order = np.lexsort((-scores[rows, lags], rows))
        order = order[np.arange(len(rows)) - rows.searchsorted(rows) < self.parameters.max_peaks]
        return rows[order[:MAX_DELAYS]], lags[order[:MAX_DELAYS]]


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
    extractor = DelayExtractor(rig, sample_rate, given)
    extractor.check_channels(window.shape[1])
    # One window cannot show that a sound is steady.
    return dataclasses.replace(extractor.extract(window), steady=False)
