"""The measurements behind Figures 2 to 4 of Kelly et al., in a simulation of their room."""

from dataclasses import dataclass

import numpy as np

from fusion_nodes.audiovisual.core.paper_mapping import (
    AudioDomain,
    Domain,
    Estimates,
    VideoDomain,
    map_to_domain,
    map_to_position,
    position_covariances,
)
from fusion_nodes.audiovisual.core.paper_methods import RunningVariance, fuse, fuse_in_domain
from fusion_nodes.audiovisual.simulation.room import SAMPLE, walk
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.sensors.rig import Rig
from fusion_nodes.tracking.scoring import share_inside

PIXEL_VARIANCE = 5.0
"""px²."""
FRAMES = 2594
FRAME_RATE = 25.0

AUDIO, VIDEO, POSITION = "audio", "video", "position"
AUDIO_DOMAIN, VIDEO_DOMAIN = "audio domain", "video domain"
PER_PAIR, PER_CAMERA = "audio domain, per pair", "video domain, per camera"
FUSIONS = (POSITION, AUDIO_DOMAIN, VIDEO_DOMAIN, PER_PAIR, PER_CAMERA)


@dataclass(frozen=True, eq=False)
class Scatter:
    """Monte Carlo samples (places, runs, k) beside the regions that first order predicts."""

    samples: Array
    predicted: Estimates

    @property
    def coverage(self) -> float:
        errors = self.samples - self.predicted.means[:, None]
        return share_inside(errors, self.predicted.covariances[:, None])

    def components(self, part: slice) -> "Scatter":
        means, covariances = self.predicted.means, self.predicted.covariances
        marginal = Estimates(means[:, part], covariances[:, part, part])
        return Scatter(self.samples[..., part], marginal)


@dataclass(frozen=True, eq=False)
class MappingCheck:
    """Figure 2: each sense's positions, audio's in the first camera, video's in the first pair."""

    audio: Scatter
    video: Scatter
    audio_in_image: Scatter
    video_in_delay: Scatter


@dataclass(frozen=True, eq=False)
class TrackRun:
    """Every method's estimates along the track `truth` (n, 3)."""

    truth: Array
    estimates: dict[str, Estimates]

    def squared_errors(self, method: str) -> Array:
        return np.asarray(((self.estimates[method].means - self.truth) ** 2).sum(axis=1))

    def rmse(self, method: str) -> float:
        return float(np.sqrt(self.squared_errors(method).mean()))

    def coverage(self, method: str) -> float:
        estimates = self.estimates[method]
        return share_inside(estimates.means - self.truth, estimates.covariances)

    def beats(self, method: str, other: str) -> bool:
        """Say whether `method` errs less, by three standard errors and by 0.5% or more."""
        gains = self.squared_errors(other) - self.squared_errors(method)
        significant = gains.mean() > 3 * gains.std() / np.sqrt(len(gains))
        return bool(significant and self.rmse(method) < 0.995 * self.rmse(other))

    def share_improved(self, method: str) -> float:
        """The share of frames in which `method` is nearer the truth than both senses alone."""
        best = np.minimum(self.squared_errors(AUDIO), self.squared_errors(VIDEO))
        return float(np.mean(self.squared_errors(method) < best))


class Study:
    """The paper's experiments on a rig. Every experiment is seeded."""

    def __init__(self, rig: Rig, frames: int = FRAMES) -> None:
        self.rig = rig
        self.audio = AudioDomain(rig, rig.pairs)
        self.video = VideoDomain.of(rig, list(rig.cameras))
        self.track = walk(np.arange(frames) / FRAME_RATE, bounds=rig.bounds)

    def check_mapping(self, runs: int) -> MappingCheck:
        """Localise 12 places from noisy measurements, `runs` times each (section 3.1)."""
        places = np.array([(x, y, 1.5) for x in (1.7, 2.7, 3.7) for y in (2.3, 3.1, 3.9, 4.7)])
        random = np.random.default_rng(2)
        audio = _scatter(self.audio, places, SAMPLE**2, runs, random)
        video = _scatter(self.video, places, PIXEL_VARIANCE, runs, random)
        in_image = _mapped(self.video, audio).components(slice(2))
        return MappingCheck(audio, video, in_image, _mapped(self.audio, video).components(slice(1)))

    def follow_track(
        self, pixel_variance: float = PIXEL_VARIANCE, delay_sd: float = SAMPLE
    ) -> TrackRun:
        """Localise every frame by each method, from measurements of known variance."""
        random = np.random.default_rng(3)
        delays = _noisy(self.audio, self.track, delay_sd**2, random)
        pixels = _noisy(self.video, self.track, pixel_variance, random)
        audio, video = map_to_position(self.audio, delays), map_to_position(self.video, pixels)
        estimates = {
            AUDIO: audio,
            VIDEO: video,
            POSITION: fuse(audio, video),
            AUDIO_DOMAIN: fuse_in_domain(self.audio, delays, video),
            VIDEO_DOMAIN: fuse_in_domain(self.video, pixels, audio),
            PER_PAIR: fuse_in_domain(self.audio, delays, video, cross_terms=False),
            PER_CAMERA: fuse_in_domain(self.video, pixels, audio, cross_terms=False),
        }
        return TrackRun(self.track, estimates)

    def running_variances(self) -> Array:
        """Return the delays' variances (n, pairs) in s², measured along the track as in section 3.

        The noise is one sample. The first frames, which have no estimate yet, take that value.
        """
        delays = _noisy(self.audio, self.track, SAMPLE**2, np.random.default_rng(3)).means
        running = RunningVariance()
        variances = np.array([running.add(self.audio.pairs, row) for row in delays])
        return np.where(variances > 0, variances, SAMPLE**2)

    def share_audio_wins(self, pixel_variances: Array, delay_variances: Array) -> Array:
        """Figure 4a: for each pixel variance, the share of frames where audio's trace is less."""
        pairs, pixels = len(self.audio.pairs), 2 * len(self.rig.cameras)
        audio = position_covariances(
            self.audio, self.track, delay_variances[..., None] * np.eye(pairs)
        )
        video = position_covariances(self.video, self.track, np.eye(pixels)[None])
        ratios = Estimates(self.track, audio).traces / Estimates(self.track, video).traces
        return np.asarray((ratios < pixel_variances[:, None]).mean(axis=1))


def _noisy(
    domain: Domain, positions: Array, variance: float, random: np.random.Generator
) -> Estimates:
    exact = domain.measure(positions)
    covariances = np.tile(variance * np.eye(exact.shape[1]), (len(exact), 1, 1))
    return Estimates(random.normal(exact, np.sqrt(variance)), covariances)


def _scatter(
    domain: Domain, places: Array, variance: float, runs: int, random: np.random.Generator
) -> Scatter:
    measured = _noisy(domain, places.repeat(runs, axis=0), variance, random)
    samples = map_to_position(domain, measured).means.reshape(len(places), runs, 3)
    predicted = position_covariances(domain, places, measured.covariances[::runs])
    return Scatter(samples, Estimates(places, predicted))


def _mapped(domain: Domain, scatter: Scatter) -> Scatter:
    samples = domain.measure(scatter.samples.reshape(-1, 3))
    shape = (*scatter.samples.shape[:2], -1)
    return Scatter(samples.reshape(shape), map_to_domain(domain, scatter.predicted))
