"""The three fusions of Kelly et al., and a localiser that applies one of them to each frame."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.audiovisual.core.measurements import Blobs, Delays
from fusion_nodes.audiovisual.core.paper_mapping import (
    OPEN_VARIANCE,
    AudioDomain,
    Domain,
    Estimates,
    VideoDomain,
    map_to_domain,
    map_to_position,
    propagate,
)
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array
from fusion_nodes.sensors.rig import Pair, Rig

PAPER_METHODS = ("position", "audio-domain", "video-domain")
VARIANCE_WINDOW = 25
"""Frames: one second of the paper's."""

_FEWEST_FOR_VARIANCE = 5
_MAX_PAIRS = 256


def fuse(first: Estimates, second: Estimates) -> Estimates:
    """Eq. 1, written with a gain so that the first covariance may be singular."""
    total = first.covariances + second.covariances
    gain = np.linalg.solve(total, first.covariances).transpose(0, 2, 1)
    means = first.means + (gain @ (second.means - first.means)[..., None])[..., 0]
    kept = np.eye(means.shape[1]) - gain
    return Estimates(
        means, propagate(kept, first.covariances) + propagate(gain, second.covariances)
    )


def fuse_in_domain(
    domain: Domain, measured: Estimates, other: Estimates, cross_terms: bool = True
) -> Estimates:
    """Map the `other` sense's positions into `domain`, fuse them with `measured`, and map back.

    With `cross_terms` this equals fusing positions, to first order. Without, each microphone pair
    or camera is fused on its own, which the paper's ranking of the three fusions suggests.
    """
    mapped = map_to_domain(domain, other)
    if cross_terms:
        fused = fuse(mapped, measured)
        # The fused covariance has rank 3, so the measurements' own weighs the way back.
        weighted = Estimates(fused.means, measured.covariances)
        means = map_to_position(domain, weighted, start=other.means).means
        inverse = np.linalg.pinv(domain.jacobian(means))
        return Estimates(means, propagate(inverse, fused.covariances))
    sensors = np.arange(measured.means.shape[1]) // domain.block
    alone = Estimates(mapped.means, mapped.covariances * (sensors[:, None] == sensors))
    return map_to_position(domain, fuse(alone, measured), start=other.means)


class RunningVariance:
    """The variance of each pair's latest delays (section 3), in s².

    It is taken about a straight line through them, so that walking does not count as noise.
    """

    def __init__(self, window: int = VARIANCE_WINDOW) -> None:
        self._window = window
        self._frame = 0
        self._history: dict[Pair, deque[tuple[int, float]]] = {}

    def add(self, pairs: Sequence[Pair], delays: Array) -> Array:
        """Take one frame's delays (m,); return their variances, 0 where too few have been seen."""
        self._frame += 1
        variances = np.zeros(len(pairs))
        for index, (pair, delay) in enumerate(zip(pairs, delays.tolist(), strict=True)):
            history = self._history.setdefault(pair, deque(maxlen=self._window))
            history.append((self._frame, delay))
            if len(history) >= _FEWEST_FOR_VARIANCE:
                rows = np.array(history)
                frames, values = (rows - rows.mean(axis=0)).T
                residuals = values - frames * (frames @ values) / (frames @ frames)
                variances[index] = residuals @ residuals / (len(rows) - 2)
        return variances


@dataclass(frozen=True)
class _Sense:
    """One frame's pixels or delays, and the position that they give alone."""

    domain: Domain
    measured: Estimates
    position: Estimates


class PaperLocaliser:
    """One source, frame by frame, with no filter and no defence against outliers.

    It takes each camera's best blob and each pair's highest peak. A delay's variance is its
    running variance, or the stated one if that is larger. Where only one sense fixes a position,
    that is the answer.
    """

    def __init__(self, rig: Rig, method: str) -> None:
        if method not in PAPER_METHODS:
            raise InputError(f"method {method!r} is not one of {', '.join(PAPER_METHODS)}")
        self.rig = rig
        self.method = method
        self._variance = RunningVariance()

    def locate(
        self, blobs: Sequence[Blobs], delays: Sequence[Delays]
    ) -> tuple[Array, Array] | None:
        """Return the position (3,) in the rig's frame and its covariance, or None."""
        try:
            estimate = self._fused(self._see(blobs), self._hear(delays))
        except np.linalg.LinAlgError:  # Variances so unequal that no double can hold their sum.
            return None
        if estimate is None or not _is_fix(estimate):
            return None
        return estimate.means[0], estimate.covariances[0]

    def _fused(self, seen: _Sense | None, heard: _Sense | None) -> Estimates | None:
        if seen is None or heard is None:
            only = seen or heard
            return None if only is None else only.position
        if self.method == "position":
            return fuse(seen.position, heard.position)
        own, other = (heard, seen) if self.method == "audio-domain" else (seen, heard)
        return fuse_in_domain(own.domain, own.measured, other.position)

    def _see(self, blobs: Sequence[Blobs]) -> _Sense | None:
        best: dict[str, tuple[Array, Array]] = {}
        for image in blobs:
            if len(image) and image.camera not in best:
                row = 0 if image.scores is None else int(image.scores.argmax())
                lens = self.rig.cameras[image.camera].lens
                points, slopes, possible = lens.normalise(image.pixels[[row]], image.rectified)
                if possible[0]:
                    scale = lens.matrix[:2, :2]
                    covariance = propagate(scale @ np.linalg.inv(slopes), image.covariances[[row]])
                    best[image.camera] = scale @ points[0] + lens.matrix[:2, 2], covariance[0]
        if len(best) < 2:
            return None
        pixels, blocks = (np.array(column) for column in zip(*best.values(), strict=True))
        covariance = np.einsum("ab,aij->aibj", np.eye(len(best)), blocks)
        measured = Estimates(pixels.reshape(1, -1), covariance.reshape(1, pixels.size, -1))
        domain = VideoDomain.of(self.rig, list(best))
        estimate = map_to_position(domain, measured)
        usable = _is_fix(estimate) and domain.in_front(estimate.means)[0]
        return _Sense(domain, measured, estimate) if usable else None

    def _hear(self, delays: Sequence[Delays]) -> _Sense | None:
        best: dict[Pair, tuple[float, float, float]] = {}
        for window in delays:
            rows = zip(window.pairs, window.peaks, window.delays, window.variances, strict=True)
            for pair, peak, delay, variance in rows:
                if pair not in best or peak > best[pair][0]:
                    best[pair] = peak, delay, variance
        # The covariances are dense, so a very large array gives only its clearest pairs.
        pairs = sorted(best, key=lambda pair: (-best[pair][0], pair))[:_MAX_PAIRS]
        _, values, stated = np.reshape([best[pair] for pair in pairs], (-1, 3)).T
        variances = np.maximum(stated, self._variance.add(pairs, values))
        if len(pairs) < 3:
            return None
        domain = AudioDomain(self.rig, pairs)
        measured = Estimates(values[None], np.diag(variances)[None])
        estimate = map_to_position(domain, measured)
        return _Sense(domain, measured, estimate) if _is_fix(estimate) else None


def _is_fix(estimate: Estimates) -> bool:
    """Say whether one estimate is a place, with no direction left open."""
    covariance = estimate.covariances[0]
    if not ((np.abs(estimate.means) < MAX_COORDINATE).all() and np.isfinite(covariance).all()):
        return False
    smallest, _, largest = np.linalg.eigvalsh(covariance)
    return bool(smallest > 1e-14 * largest and largest < OPEN_VARIANCE / 2)
