"""Which camera or microphone is late, turned, misplaced or overconfident, from residuals alone."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fusion_nodes.audiovisual.core.health.clocks import (
    FEWEST_SAMPLES,
    Offset,
    against_majority,
    array_offset,
    camera_offsets,
)
from fusion_nodes.audiovisual.core.health.history import History, Paths, Rays
from fusion_nodes.audiovisual.core.health.residuals import (
    Trajectory,
    drift_and_scatter,
    epipolar_errors,
    path_errors,
    triangulate,
)
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import log_rotation, nearest_rotation
from fusion_nodes.sensors.rig import Rig

_LATE = 0.03
"""Seconds. A smaller offset costs a walker under 4 cm, and raises no alarm."""
_OVERCONFIDENT = 2.0
_DRIFT = 2.0
"""Standard deviations of lasting misfit from which a camera disagrees."""
_MEDIAN_SQUARE = 0.455
_MAX_CAMERAS = 12
_ON_TIME = (0.0, 0.0)


@dataclass
class SensorHealth:
    """What recent measurements say of one camera or array; None where it cannot tell.

    Add `time_offset` to its stamps, in seconds, and it agrees with most sensors. `noise_scale` is
    its real error over the stated one. `turned` is how far a camera seems to have turned, in
    radians. `misfits` are its microphones that no longer agree.
    """

    name: str
    time_offset: float | None = None
    time_offset_sd: float | None = None
    noise_scale: float | None = None
    agrees: bool | None = None
    turned: float | None = None
    suspects: list[str] = field(default_factory=list)
    """The cameras, this among them, of which one is wrong, where the data cannot say which."""
    misfits: list[str] = field(default_factory=list)

    @property
    def is_late(self) -> bool:
        return abs(self.time_offset or 0.0) > max(_LATE, 3 * (self.time_offset_sd or 0.0))

    @property
    def is_overconfident(self) -> bool:
        return (self.noise_scale or 0.0) > _OVERCONFIDENT

    def findings(self) -> list[str]:
        """Return what is wrong, in words."""
        lines = []
        if self.is_late and self.time_offset is not None:
            way = "late" if self.time_offset < 0 else "early"
            lines.append(f"its stamps are {abs(self.time_offset):.3f} s {way}")
        if self.turned is not None:
            lines.append(f"it seems turned by {math.degrees(self.turned):.1f}°; calibrate it again")
        elif self.suspects:
            lines.append(f"one of {', '.join(self.suspects)} has moved or is late; calibrate them")
        elif self.misfits:
            lines.append(f"check the position and channel of microphone {', '.join(self.misfits)}")
        elif self.agrees is False:
            lines.append("it does not hear the source that is seen; check its pose and channels")
        if self.is_overconfident:
            lines.append(f"its errors are {self.noise_scale:.1f} times what it states")
        return lines

    def summary(self) -> str:
        if findings := self.findings():
            return "; ".join(findings)
        told = {"pose": self.agrees, "clock": self.time_offset, "noise": self.noise_scale}
        sound = ", ".join(name for name, value in told.items() if value is not None)
        if not (unknown := ", ".join(name for name, value in told.items() if value is None)):
            return "agrees with the others"
        lacking = f"cannot tell its {unknown} until several cameras see one talker walk"
        return f"no fault in its {sound}; {lacking}" if sound else lacking

    def corrected(self, time_offset: float, noise_scale: float) -> dict[str, float]:
        """Return the parameters that need to change, given the values now in use."""
        values = {}
        if self.is_late and self.time_offset is not None:
            values["time_offset"] = round(time_offset + self.time_offset, 3)
        if self.is_overconfident and self.noise_scale is not None:
            values["noise_scale"] = round(noise_scale * self.noise_scale, 2)
        return values


def assess(rig: Rig, history: History) -> dict[str, SensorHealth]:
    """Judge every camera and array."""
    health = {name: SensorHealth(name) for name in (*rig.cameras, *rig.arrays)}
    recorded, error = history.cameras(), rig.calibration_error
    names = [name for name in rig.cameras if name in recorded][:_MAX_CAMERAS]
    sound, offsets = _judge_cameras({name: recorded[name] for name in names}, error, health)
    seen, heard = _seen_trajectory(sound), {}
    source = seen or (_followed_trajectory(history) if len(sound) == len(names) else None)
    for name, paths in history.arrays().items():
        if seen and offsets and (found := array_offset(paths, seen, error > 0)):
            heard[name] = found
        if source:
            _judge_array(paths, source, heard.get(name, _ON_TIME)[0], error, health[name])
    for name, (offset, sd) in against_majority(offsets, heard).items():
        health[name].time_offset, health[name].time_offset_sd = offset, sd
    return health


def _judge_cameras(
    cameras: dict[str, Rays], tolerance: float, health: dict[str, SensorHealth]
) -> tuple[dict[str, Rays], dict[str, Offset]]:
    """Return the cameras that agree, on one clock, and their offsets."""

    def aligned(chosen: dict[str, Rays]) -> tuple[dict[str, Rays], dict[str, Offset]]:
        found = camera_offsets(chosen, persistent=tolerance > 0)
        return {n: rays.shifted(found.get(n, _ON_TIME)[0]) for n, rays in chosen.items()}, found

    sound, offsets = aligned(cameras)
    if wrong := _judge_poses(sound, tolerance, health):
        # Part of a turned camera's error passes for a clock's, which hides the culprit.
        unshifted = {name: SensorHealth(name) for name in cameras}
        if len(culprits := _judge_poses(cameras, tolerance, unshifted)) == 1:
            health.update(unshifted)
            wrong = culprits
        sound, offsets = aligned({n: rays for n, rays in cameras.items() if n not in wrong})
    _judge_noise(sound, health)
    return sound, offsets


def _judge_poses(
    cameras: Mapping[str, Rays], tolerance: float, health: Mapping[str, SensorHealth]
) -> list[str]:
    """Record which cameras agree, and return the culprit, or else all suspects."""
    drifts, cures = {}, {}
    for name, own in cameras.items():
        others = [rays for other, rays in cameras.items() if other != name]
        if len(others) > 1 and (fit := _fit_turn(own, others, tolerance)):
            drifts[name], cures[name] = fit[0], fit[1:]
    for (a, b), (errors, _) in _pair_errors(cameras, tolerance).items():
        drift = _lasting(errors[:, None])
        drifts.update(
            {name: min(drift, drifts.get(name, drift)) for name in (a, b) if name not in cures}
        )
    wrong = [name for name, drift in drifts.items() if drift > _DRIFT]
    # The culprit is the camera whose turning back leaves the least unexplained.
    ranked = sorted((cures[name][0], name) for name in wrong if name in cures)
    if ranked and (len(ranked) == 1 or ranked[1][0] > 1.5 * ranked[0][0]) and ranked[0][0] < _DRIFT:
        wrong = [ranked[0][1]]
        health[wrong[0]].turned = cures[wrong[0]][1]
    for name in drifts:
        health[name].agrees = name not in wrong
        health[name].suspects = wrong if name in wrong and health[name].turned is None else []
    return wrong


def _fit_turn(own: Rays, others: list[Rays], tolerance: float) -> tuple[float, float, float] | None:
    """Compare a camera with what others triangulate.

    Returns its lasting misfit, the misfit that is left after turning it, and that turn's angle.
    """
    source, good = triangulate(others, own.times)
    watched = np.sum([rays.at(own.times)[1] for rays in others], axis=0) > 1
    if good.sum() < max(FEWEST_SAMPLES, watched.sum() / 2):
        return None
    offsets = source.points - own.origins[good]
    distances = np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-9
    expected = offsets / distances
    lengths = np.einsum("nii->n", source.covariances)[:, None] / 3 + tolerance**2
    spreads = np.sqrt(own.errors[good, None] ** 2 + lengths / distances**2)
    left = errors = (own.rays[good] - expected) / spreads
    for _ in range(6):
        weights = 1 / np.maximum(np.linalg.norm(left, axis=1, keepdims=True), 1.0) / spreads**2
        pull = (weights * own.rays[good]).T @ expected
        # The rays of one walk are nearly parallel, so a slight prior holds the roll about them.
        turn = nearest_rotation(pull + 1e-4 * pull.trace() * np.eye(3))
        left = (own.rays[good] - expected @ turn.T) / spreads
    among = _pair_errors({str(i): rays for i, rays in enumerate(others)}, tolerance).values()
    theirs = max((drift_and_scatter(e[:, None])[0] for e, _ in among), default=0.0)
    unexplained = math.hypot(drift_and_scatter(left)[0], theirs)
    return _lasting(errors), unexplained, float(np.linalg.norm(log_rotation(turn)))


def _lasting(errors: Array) -> float:
    """Return the lasting part of errors (n, k), discounted where the scatter is large too."""
    drift, scatter = drift_and_scatter(errors)
    return drift / max(scatter / 1.2, 1.0)


def _pair_errors(
    cameras: Mapping[str, Rays], tolerance: float = 0.0
) -> dict[tuple[str, str], tuple[Array, Array]]:
    """Return `epipolar_errors` of each two cameras that watched together for long enough."""
    pairs = {}
    for (a, first), (b, second) in itertools.combinations(cameras.items(), 2):
        shifted, watching = first.at(second.times)
        if watching.sum() >= FEWEST_SAMPLES:
            errors, shares = epipolar_errors(shifted, second)
            baseline = float(np.linalg.norm(second.origins[-1] - first.origins[-1])) + 1e-9
            allowed = np.hypot(1.0, tolerance / max(baseline, 1.0) / second.errors)
            pairs[a, b] = (errors / allowed)[watching], shares[watching]
    return pairs


def _judge_noise(cameras: Mapping[str, Rays], health: Mapping[str, SensorHealth]) -> None:
    """Share each pair's misfit between its cameras: three can tell whose it is, two cannot."""
    pairs = _pair_errors(cameras)
    names = sorted({name for pair in pairs for name in pair})
    if not names:
        return
    design, squares = np.zeros((len(pairs), len(names))), np.zeros(len(pairs))
    for row, ((a, b), (errors, shares)) in enumerate(pairs.items()):
        design[row, [names.index(a), names.index(b)]] = shares.mean(), 1 - shares.mean()
        real = errors * errors
        for _ in range(3):  # False blobs would raise even the median.
            real = real[real <= 30 * np.median(real)]
        squares[row] = np.median(real) / _MEDIAN_SQUARE
    variances = np.ones(len(names))
    for _ in range(30):  # Multiplicative updates keep the variances positive, and near 1 if open.
        expected = design @ variances + 1e-9
        variances *= (design.T @ (squares / expected**2)) / (design.T @ (1 / expected) + 1e-30)
    for name, variance in zip(names, variances.tolist(), strict=True):
        health[name].noise_scale = math.sqrt(max(variance, 0.25 * squares.min()))


def _followed_trajectory(history: History) -> Trajectory | None:
    """The filter's own track, which fits the arrays too well, but still shows gross faults."""
    times, places = history.places()
    enough = len(times) >= FEWEST_SAMPLES
    return Trajectory(times, places, np.zeros((len(times), 3, 3))) if enough else None


def _seen_trajectory(cameras: Mapping[str, Rays]) -> Trajectory | None:
    if len(cameras) < 2:
        return None
    every = np.concatenate([rays.times for rays in cameras.values()])
    source, good = triangulate(list(cameras.values()), np.arange(every.min(), every.max(), 0.04))
    return source if good.sum() >= FEWEST_SAMPLES else None


def _judge_array(
    paths: Paths, source: Trajectory, offset: float, tolerance: float, health: SensorHealth
) -> None:
    errors, gradients, known = path_errors(paths, source, offset)
    if len(np.unique(paths.times[known])) < FEWEST_SAMPLES:
        return
    covariances = source.covariances[source.at(paths.times + offset)[1]] + tolerance**2 * np.eye(3)
    others = np.einsum("ni,nij,nj->n", gradients, covariances, gradients)[known]
    errors, stated, pairs = errors[known], paths.errors[known] ** 2, paths.pairs[known]
    spans = 2 * np.linalg.norm(paths.ends[known, 0] - paths.ends[known, 1], axis=1)
    scale, real = _fit_mixture(errors, stated, others, spans)
    fits = errors**2 < 6 * (min(max(scale, 1.0), 2.0) ** 2 * stated + others)
    for microphone in np.unique(pairs).tolist():
        own = (pairs == microphone).any(axis=1)
        if min(own.sum(), (~own).sum()) >= FEWEST_SAMPLES:
            best = max(
                fits[(pairs == pair).all(axis=1)].mean() for pair in np.unique(pairs[own], axis=0)
            )
            if best < 0.6 * fits[~own].mean() - 0.1:
                health.misfits.append(microphone)
    drift, _ = drift_and_scatter((errors / np.sqrt(stated + others))[np.lexsort(pairs.T), None])
    by_chance = np.minimum(2 * np.sqrt(6 * (stated + others)) / spans, 0.3).mean()
    lost = fits.mean() < 1.5 * by_chance or (real > 0.7 and drift > max(_DRIFT, 0.6 * scale))
    health.agrees = not health.misfits and not lost
    health.noise_scale = scale if health.agrees and np.median(others / stated) < 4 else None


def _fit_mixture(errors: Array, stated: Array, others: Array, spans: Array) -> tuple[float, float]:
    """Return the real delays' error over the stated one, and their share; the rest are uniform."""
    variance, share = 2.0, 0.5
    for _ in range(25):
        total = variance * stated + others
        real = share * np.exp(-0.5 * errors**2 / total) / np.sqrt(math.tau * total)
        real /= real + (1 - share) / spans
        share = min(max(float(real.mean()), 0.01), 0.99)
        excess = float(real @ ((errors**2 - others) / stated)) / (float(real.sum()) + 1e-9)
        variance = min(max(excess, 0.01), 400.0)
    return math.sqrt(variance), share
