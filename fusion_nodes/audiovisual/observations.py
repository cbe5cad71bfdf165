"""Screened blobs and delays as geometry in the rig's frame, with the odds that each is real.

A step holds about ten measurements, and NumPy's overhead for one call exceeds the arithmetic of
one measurement. So these are plain floats; only the search for new sources stacks them.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fusion_nodes.audiovisual.measurements import Blobs, Delays
from fusion_nodes.audiovisual.rig import Pair, Rig

Vector = Sequence[float]
"""Three plain floats."""

TAIL_SHARE, TAIL_VARIANCE = 0.05, 16.0
"""This share of real measurements errs with this multiple of its stated variance."""

_FALSE_BLOBS = 0.3
"""Expected in each image."""
_USUAL_TRUST = 0.7
_MOST_TRUST = 0.95


@dataclass(slots=True, eq=False)
class Sighting:
    """One blob, as a unit `ray` from the camera at `origin`, whose optical axis is `forward`.

    For a point at `origin` + d, the pixel's two errors in standard deviations are
    (`across` · d, `down` · d) / (`forward` · d). `odds` compares the density of a real blob with
    no error to that of false blobs; `angle` is the blob's standard deviation in radians,
    and `inflation` the factor by which that exceeds the stated one.
    """

    sensor: str
    origin: Vector
    ray: Vector
    across: Vector
    down: Vector
    forward: Vector
    odds: float
    angle: float
    inflation: float = 1.0

    def linearise(self, point: Vector) -> tuple[float, float, Vector, Vector] | None:
        """Return the two errors, predicted minus seen, and their gradients; None from behind."""
        (ox, oy, oz), (fx, fy, fz) = self.origin, self.forward
        x, y, z = point[0] - ox, point[1] - oy, point[2] - oz
        depth = fx * x + fy * y + fz * z
        if not depth > 1e-3:
            return None
        (ax, ay, az), (bx, by, bz), k = self.across, self.down, 1 / depth
        a, b = (ax * x + ay * y + az * z) * k, (bx * x + by * y + bz * z) * k
        return (
            a,
            b,
            ((ax - a * fx) * k, (ay - a * fy) * k, (az - a * fz) * k),
            ((bx - b * fx) * k, (by - b * fy) * k, (bz - b * fz) * k),
        )


@dataclass(slots=True, eq=False)
class Peak:
    """One delay, as the `path` in metres by which microphone `a` is farther than `b`.

    `trust` is the prior chance that this is the direct sound of a source that speaks, and
    `doubt` that none of its pair's peaks is. A false one lies anywhere within ±`spacing`.
    `group` names the arrays of the two microphones; `sensor` is the first's.
    """

    sensor: str
    group: str
    pair: Pair
    a: Vector
    b: Vector
    spacing: float
    path: float
    variance: float
    trust: float
    doubt: float
    rated: bool
    steady: bool

    @property
    def odds(self) -> float:
        """Compare the density of a real delay with no error to that of false ones."""
        width = max(2 * self.spacing / math.sqrt(math.tau * self.variance), 1.0)
        return self.trust / self.doubt * width

    def predict(self, point: Vector) -> tuple[float, Vector]:
        """Return the path difference of a sound at `point`, and its gradient (eq. 4)."""
        (x, y, z), a, b = point, self.a, self.b
        ax, ay, az, bx, by, bz = x - a[0], y - a[1], z - a[2], x - b[0], y - b[1], z - b[2]
        to_a, to_b = math.hypot(ax, ay, az) + 1e-12, math.hypot(bx, by, bz) + 1e-12
        return to_a - to_b, (ax / to_a - bx / to_b, ay / to_a - by / to_b, az / to_a - bz / to_b)


def sightings_from(rig: Rig, blobs: Blobs, inflation: float = 1.0) -> list[Sighting]:
    """Return the rays of screened blobs, leaving out those that the lens cannot give."""
    camera = rig.cameras[blobs.camera]
    points, slopes, possible = camera.lens.normalise(blobs.pixels, blobs.rectified)
    origin, (width, height) = camera.position.tolist(), camera.lens.size
    right, below, forward = camera.rig_from_camera.rotation.T.tolist()
    axes = list(zip(right, below, forward, strict=True))
    rows = points.tolist(), slopes.tolist(), blobs.covariances.tolist(), possible.tolist()
    sightings = []
    for (x, y), ((ux, uy), (vx, vy)), ((uu, uv), (_, vv)), exists in zip(*rows, strict=True):
        if not exists:
            continue
        # Dividing by the covariance's Cholesky factor maps it through the lens, and whitens.
        first, lean = inflation * math.sqrt(uu), uv / uu
        second = inflation * math.sqrt(vv - lean * uv)
        ax, ay = ux / first, uy / first
        bx, by = (vx - lean * ux) / second, (vy - lean * uy) / second
        length = math.hypot(x, y, 1.0)
        sightings.append(
            Sighting(
                blobs.camera,
                origin,
                [(r * x + d * y + f) / length for r, d, f in axes],
                [ax * (r - x * f) + ay * (d - y * f) for r, d, f in axes],
                [bx * (r - x * f) + by * (d - y * f) for r, d, f in axes],
                forward,
                max(width * height / (_FALSE_BLOBS * math.tau * first * second), 30.0),
                1 / max(math.hypot(ax, ay), math.hypot(bx, by)) / length,
                inflation,
            )
        )
    return sightings


def peaks_from(rig: Rig, delays: Delays, credit: Mapping[str, float] | None = None) -> list[Peak]:
    """Return screened delays as peaks; `credit` multiplies an array's odds of being right."""
    places, speed, counts = rig.microphone_places, rig.speed_of_sound, Counter(delays.pairs)
    rows = delays.delays.tolist(), delays.variances.tolist(), delays.peaks.tolist()
    peaks, totals = [], dict.fromkeys(counts, 1.0)
    for pair, delay, variance, height in zip(delays.pairs, *rows, strict=True):
        a, b = places[pair[0]], places[pair[1]]
        array, other = rig.array_of[pair[0]], rig.array_of[pair[1]]
        group = array if array == other else "+".join(sorted((array, other)))
        # In real rooms, a third of peaks under 0.15 are right, and most of those above 0.3.
        trust = min(max(2.5 * height, 0.05), 0.9) if height else _USUAL_TRUST
        odds = trust / (1 - trust) * (credit.get(array, 1.0) if credit else 1.0)
        odds = min(odds, _MOST_TRUST / (1 - _MOST_TRUST))
        totals[pair] += odds
        geometry = a, b, math.dist(a, b), delay * speed, variance * speed * speed
        peaks.append(Peak(array, group, pair, *geometry, odds, 1.0, height > 0, delays.steady))
    for peak in peaks:
        peak.doubt = 1 / totals[peak.pair]
        peak.trust *= peak.doubt
    return peaks
