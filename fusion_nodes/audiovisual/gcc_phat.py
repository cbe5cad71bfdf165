"""Delays between microphones by GCC-PHAT (Knapp and Carter, 1976), one window at a time."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.audiovisual.core.measurements import Delays
from fusion_nodes.audiovisual.front_ends.background import Background
from fusion_nodes.audiovisual.front_ends.microphone_pairs import MicrophonePairs
from fusion_nodes.audiovisual.front_ends.pair_group import PairGroup, Sound
from fusion_nodes.audiovisual.front_ends.playback import Echo
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.parameters import check_parameters, parameter
from fusion_nodes.sensors.rig import Rig

MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 1_000, 768_000
_FEWEST_BINS = 16
_MIN_MAGNITUDE, _MAX_POWER = np.float32(1e-15), 1e30
_MAX_STEADY_SPEECH = 0.15
"""Seconds for which speech, such as a held vowel, may be stationary."""
_DETECTION_THRESHOLD, _TRACKING_THRESHOLD = 2.0, 3.2
"""Standard deviations of noise: above its expected highest peak, and at the last detection's lags.
Noise passes each in about one window of a thousand."""
_CUED_THRESHOLD = 0.3
"""Replaces `_DETECTION_THRESHOLD` once another group of pairs has passed that."""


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
    max_peaks: int = parameter(
        3, "Peaks per pair: the best, and its rivals or other talkers.", minimum=1, maximum=8
    )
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
        self.sample_rate, self.speed_of_sound = sample_rate, rig.speed_of_sound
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
        # Imported late, as SciPy's FFT loads slowly and `localise` may want only the parameters.
        from fusion_nodes.audiovisual.front_ends.correlator import Correlator

        self._correlator = Correlator(self.pairs, self.length, self.window, slice(low, high), slack)
        self._quietest = self._correlator.full_scale * 10 ** (p.min_level / 10)
        self._ones = np.ones(len(self.pairs.channels), np.float32), np.ones(self._bins, np.float32)
        self._limits: list[float] = self.pairs.limits.tolist()
        by_chance = np.sqrt(2 * np.log(self._correlator.chance_peaks))
        self._by_chance = [float(by_chance[group].mean()) for group in self.pairs.groups]
        self._carry = math.exp(-p.hop / p.peak_memory) if p.peak_memory else 0.0
        geometry = rig.speed_of_sound, self._correlator.frequencies, p.hop
        self._groups = [PairGroup(self.pairs, rows, *geometry) for rows in self.pairs.groups]
        self._separators = [group.separator for group in self._groups if group.separator]
        self.reset()

    def reset(self) -> None:
        """Forget all earlier sound."""
        self._background = Background(
            self._bins, self.parameters.background_time, self.parameters.hop
        )
        self._background_has_direction = False
        self._scores = np.zeros(math.prod(self._correlator.shape), np.float32)
        self._last_peaks: list[list[int]] = []
        self._since_heard = math.inf
        self._echo = Echo(self._bins, self.parameters.hop, self._correlator.full_scale)
        for separator in self._separators:
            separator.reset()

    def extract(self, samples: Array) -> Delays:
        """Return the delays in one window, shape (`length`, channels), with 1 as full scale.

        Each pair's best peak comes before its rivals, and a compact array gives each talker's
        delays in turn. Silence, noise that comes from nowhere, electrical noise, the robot's
        playback and samples that are not finite give no delay.
        """
        with np.errstate(all="ignore"):
            return self._extract(samples)

    def _extract(self, samples: Array) -> Delays:
        correlator, background = self._correlator, self._background
        spectra = correlator.spectra(samples)
        magnitudes = np.abs(spectra) + _MIN_MAGNITUDE
        power = self._ones[0].dot(magnitudes * magnitudes)
        level = float(self._ones[1].dot(power))
        if not level < _MAX_POWER:
            return Delays.empty(self.window)
        weights = background.weigh(power, self._background_has_direction)
        own = None
        if self.pairs.playback:
            own = self._echo.own_bins(correlator.power(samples[:, self.pairs.playback]), power)
            # What little escapes the mask is still the robot's.
            weights = weights * ~own * (weights @ own < 0.7 * weights.sum())
        total = float(self._ones[1].dot(weights))
        for separator in self._separators:
            separator.pass_time()
        self._scores *= self._carry
        self._since_heard += self.parameters.hop
        if level < self._quietest:
            self._background_has_direction = False
            return Delays.empty(self.window)
        phasors = spectra / magnitudes
        heard, steady, blur = [False] * len(self._groups), background.steady, 0.0
        if total > 1e-6:
            correlation = correlator.correlate(phasors, weights, total)
            scores = self._scores + correlation
            peaks = correlator.best_peaks(correlation, scores, self.parameters.rival_ratio)
            noise, blur = correlator.noise(weights, total)
            heard, steady = self._detect(correlation, peaks, noise)
        if any(heard):
            self._scores = scores
            if not background.steady:
                self._last_peaks, self._since_heard = peaks, 0.0
        p, sounds = self.parameters, list[Sound]()
        for group, rows, is_heard in zip(self._groups, self.pairs.groups, heard, strict=True):
            found: list[Sound] = []
            if group.separator and (is_heard or not background.steady):
                found += group.sounds(phasors, background.clear, own, (p.echo_error, p.delay_floor))
            elif is_heard:
                found.append(self._peaks(correlation, {row: peaks[row] for row in rows}, blur))
            sounds += [s for s in found if not group.is_electrical(s, steady)][: p.max_peaks]
        if not sounds:
            return Delays.empty(self.window)
        names = tuple(self.pairs.names[row] for sound in sounds for row in sound.rows)
        delays, variances, heights = np.concatenate([sound[1:] for sound in sounds], axis=1)
        return Delays(names, delays, variances, heights, self.window, steady)

    def _detect(
        self, correlation: Array, peaks: list[list[int]], noise: float
    ) -> tuple[list[bool], bool]:
        """Return which groups of pairs hear a sound to report, and whether it is steady.

        The threshold is lower once another group detects the sound. Failing that, the correlation
        is tested at the last detection's lags.
        """
        background, groups = self._background, self.pairs.groups
        heights = [_strength(correlation, peaks, group) / noise for group in groups]
        margins = [
            height - by_chance * math.sqrt(len(group))
            for height, by_chance, group in zip(heights, self._by_chance, groups, strict=True)
        ]
        needed = _CUED_THRESHOLD if max(margins) > _DETECTION_THRESHOLD else _DETECTION_THRESHOLD
        found = [margin > needed for margin in margins]
        if not background.steady and all(found):
            return found, False
        followed = [
            self._since_heard < self.parameters.background_time
            and _strength(correlation, self._last_peaks, group) / noise
            > max(_TRACKING_THRESHOLD, 0.7 * height * is_found)
            for group, height, is_found in zip(groups, heights, found, strict=True)
        ]
        either = [a or b for a, b in zip(found, followed, strict=True)]
        if not background.steady:
            return either, False
        self._background_has_direction = any(found) and not any(followed)
        if any(followed) and (background.is_pause or self._since_heard < _MAX_STEADY_SPEECH):
            return either, False
        wanted = self.parameters.steady_sounds and not background.is_pause
        return [wanted and is_found for is_found in found], True

    def _peaks(self, correlation: Array, peaks: dict[int, list[int]], blur: float) -> Sound:
        p, sound = self.parameters, Sound([], [], [], [])
        echoes, floor = p.echo_error**2, p.delay_floor**2
        for row, places in peaks.items():
            limit = self._limits[row]
            for place in places[: p.max_peaks]:
                delay, height, spread = self._correlator.refine(correlation, place, blur)
                sound.rows.append(row)
                sound.delays.append(min(max(delay, -limit), limit))
                sound.variances.append((1 - height**2) * min(spread + echoes, limit**2) + floor)
                sound.heights.append(height)
        return sound


def _strength(correlation: Array, peaks: list[list[int]], group: list[int]) -> float:
    """Return the summed height at a group's best peaks, scaled so that its noise is one pair's."""
    total = sum([correlation.item(peaks[row][0]) for row in group if peaks[row]])
    return total / math.sqrt(len(group))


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
