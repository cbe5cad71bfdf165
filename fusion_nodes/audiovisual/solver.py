"""The robust maximum-likelihood position of one source, from its raw measurements.

Each measurement is real with its stated error, real with a wider one, or false. Gauss-Newton
steps are weighted by which it seems to be, and so maximise the mixture's likelihood.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.audiovisual.observations import TAIL_SHARE, TAIL_VARIANCE, Peak, Sighting, Vector
from fusion_nodes.audiovisual.space import NEAREST, Space
from fusion_nodes.geometry.arrays import Array

_MAX_STEPS = 15
_CONVERGED = 0.01
"""The squared length of the last step, in standard deviations."""
_BLOB_TAIL = TAIL_SHARE / TAIL_VARIANCE
_DELAY_TAIL = TAIL_SHARE / math.sqrt(TAIL_VARIANCE)
_STEADYING = 16.0
"""With no bounds, the start holds an open direction this much more firmly than the prior does."""

Rows = list[tuple[float, float, float, float, float]]
"""Of a least-squares problem: a gradient's three values, the error, and the weight."""


@dataclass(frozen=True, eq=False)
class Fix:
    """One source at one time, in the rig's frame, with the measurements that it explains.

    `evidence` is the log of how much likelier they are with this source than as false ones.
    """

    position: Array
    covariance: Array
    sightings: list[Sighting]
    peaks: list[Peak]
    evidence: float

    @property
    def sensors(self) -> list[str]:
        """The cameras, then the arrays."""
        cameras = [sighting.sensor for sighting in self.sightings]
        return cameras + sorted({peak.sensor for peak in self.peaks})


def solve(
    start: Vector,
    sightings: Sequence[Sighting],
    peaks: Sequence[Peak],
    space: Space,
    spread: float = 0.0,
) -> Fix | None:
    """Refine `start`, which may be `spread` metres off, with at most one sighting per camera."""
    point = list(start)
    holding = [(1.0 if space.limits else _STEADYING) / variance for variance in space.variances]
    origin = sightings[0].origin if sightings else peaks[0].a
    for _ in range(_MAX_STEPS):
        rows, seen, heard = _weighted_rows(point, sightings, peaks, spread * spread)
        information, gradient = _normal_equations(rows)
        covariance = symmetric_inverse(information, holding)
        pull = [g + h * (p - s) for g, h, p, s in zip(gradient, holding, point, start, strict=True)]
        step = [-(a * pull[0] + b * pull[1] + c * pull[2]) for a, b, c in covariance]
        # Linearisation holds for only part of the way to a sensor.
        share = min(1.0, 0.4 * max(math.dist(point, origin), NEAREST) / (math.hypot(*step) + 1e-30))
        before, point = point, [p + share * s for p, s in zip(point, step, strict=True)]
        _confine(point, covariance, space.limits)
        gain = sum(g * (b - p) for g, b, p in zip(pull, before, point, strict=True))
        if gain < _CONVERGED and not spread:
            break
        spread = spread / 3 if spread > 0.01 else 0.0

    used_sightings = [s for s, odds in zip(sightings, seen, strict=True) if odds > 1]
    used_peaks = [p for p, odds in zip(peaks, heard, strict=True) if odds > 1]
    if not used_sightings and not used_peaks:
        return None
    covariance = symmetric_inverse(information, [1 / variance for variance in space.variances])
    freedom = space.density(math.dist(point, origin)) * _volume(covariance)
    evidence = sum(map(math.log1p, seen)) + sound_evidence(peaks, heard) + math.log(freedom)
    return Fix(np.array(point), np.array(covariance), used_sightings, used_peaks, evidence)


def sound_evidence(peaks: Sequence[Peak], odds: Sequence[float]) -> float:
    """Return the log odds of the delays if the source speaks, given each peak's of being its."""
    doubts = {peak.pair: peak.doubt for peak in peaks}
    return sum(map(math.log1p, odds)) + sum(map(math.log, doubts.values()))


def _weighted_rows(
    point: Vector, sightings: Sequence[Sighting], peaks: Sequence[Peak], blur: float
) -> tuple[Rows, list[float], list[float]]:
    """Return the rows at `point`, and the odds that each sighting and each peak is real.

    `blur` is the variance of `point` itself, which keeps a rough start from rejecting them all.
    """
    rows: Rows = []
    seen, heard, exp = [], [], math.exp
    for sighting in sightings:
        if (linear := sighting.linearise(point)) is None:
            seen.append(0.0)
            continue
        a, b, (ax, ay, az), (bx, by, bz) = linear
        variance = 1 + blur * (ax * ax + ay * ay + az * az)
        half = -0.5 * (a * a + b * b) / variance
        core = sighting.odds * (1 - TAIL_SHARE) * exp(half)
        tail = sighting.odds * _BLOB_TAIL * exp(half / TAIL_VARIANCE)
        weight = (core + tail / TAIL_VARIANCE) / (1 + core + tail)
        rows += (ax, ay, az, a, weight), (bx, by, bz, b, weight)
        seen.append(core + tail)
    for peak in peaks:
        path, (x, y, z) = peak.predict(point)
        error, odds = path - peak.path, peak.odds
        half = -0.5 * error * error / (peak.variance + blur * (x * x + y * y + z * z))
        core = odds * (1 - TAIL_SHARE) * exp(half)
        tail = odds * _DELAY_TAIL * exp(half / TAIL_VARIANCE)
        weight = (core + tail / TAIL_VARIANCE) / (1 + core + tail)
        rows.append((x, y, z, error, weight / peak.variance))
        heard.append(core + tail)
    return rows, seen, heard


def _normal_equations(rows: Rows) -> tuple[tuple[float, ...], Vector]:
    xx = xy = xz = yy = yz = zz = gx = gy = gz = 0.0
    for x, y, z, error, weight in rows:
        wx, wy, wz = weight * x, weight * y, weight * z
        xx, xy, xz = xx + wx * x, xy + wx * y, xz + wx * z
        yy, yz, zz = yy + wy * y, yz + wy * z, zz + wz * z
        gx, gy, gz = gx + wx * error, gy + wy * error, gz + wz * error
    return (xx, xy, xz, yy, yz, zz), (gx, gy, gz)


def symmetric_inverse(upper: tuple[float, ...], diagonal: Vector) -> list[Vector]:
    """Invert a matrix, given by its upper triangle, plus a diagonal; through its LDLᵀ factors."""
    xx, xy, xz, yy, yz, zz = upper
    floor = 1e-13 * (xx + yy + zz)  # Keeps the factors positive, whatever the rounding.
    first = xx + diagonal[0] + floor
    a, b = xy / first, xz / first
    second = yy + diagonal[1] + floor - a * xy
    c = (yz - b * xy) / second
    third = zz + diagonal[2] + floor - b * xz - c * c * second
    d = a * c - b
    zx, zy, yx = d / third, -c / third, -a / second - c * d / third
    return [
        (1 / first + a * a / second + d * d / third, yx, zx),
        (yx, 1 / second + c * c / third, zy),
        (zx, zy, 1 / third),
    ]


def _volume(covariance: list[Vector]) -> float:
    """Return one over a Gaussian's highest density."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = covariance
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    return math.sqrt(math.tau**3 * max(determinant, 1e-60))


def _confine(
    point: list[float], covariance: list[Vector], limits: list[tuple[float, float]]
) -> None:
    """Move `point` into the bounds, along the directions that the measurements leave most open."""
    moved = False
    for axis, (low, high) in enumerate(limits):
        if not low <= point[axis] <= high:
            shift = (min(max(point[axis], low), high) - point[axis]) / covariance[axis][axis]
            point[:] = [p + shift * c for p, c in zip(point, covariance[axis], strict=True)]
            moved = True
    if moved:
        point[:] = [min(max(p, low), high) for p, (low, high) in zip(point, limits, strict=True)]
