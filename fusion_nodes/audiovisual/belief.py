"""Update a Gaussian position with measurements that may be false.

Each update keeps the mean and covariance of the mixture over what the measurement may be, so a
doubtful one moves the estimate a little and can even widen it. Plain floats, for speed.
"""

import math
from collections.abc import Sequence

from fusion_nodes.audiovisual.observations import TAIL_SHARE, TAIL_VARIANCE, Peak, Sighting, Vector

_KINDS = ((1 - TAIL_SHARE, 1.0), (TAIL_SHARE, TAIL_VARIANCE))
_FAR_OUT = 200.0


class Belief:
    """A position's `mean` and `covariance`, as nested lists.

    Measurements are linearised at `about`, which updates leave alone: a moving point of
    linearisation would invent knowledge of a range that one sensor cannot see.
    """

    def __init__(self, mean: Vector, covariance: Sequence[Vector], about: Vector) -> None:
        self.mean, self.covariance, self.about = mean, covariance, about

    def odds_of(self, sighting: Sighting) -> float:
        """Return how much likelier a sighting is as this source's than as a false blob."""
        terms = self._innovation(sighting)
        return 0.0 if terms is None else sum(kind[0] for kind in _kinds_of(sighting, *terms[:5]))

    def see(self, sighting: Sighting, detection: float) -> tuple[float, float, float]:
        """Update with a sighting, given the prior chance of one.

        Returns its odds against being false, and the chances that it was real, and that it was
        real and within its stated error.
        """
        if (terms := self._innovation(sighting)) is None:
            return 0.0, 0.0, 0.0
        kinds = _kinds_of(sighting, *terms[:5])
        missed = (1 - detection) / detection
        total = missed + sum(kind[0] for kind in kinds)
        pull_a = pull_b = aa = ab = bb = 0.0
        for odds, a, b, inverse_aa, inverse_ab, inverse_bb in kinds:
            share = odds / total
            pull_a, pull_b = pull_a + share * a, pull_b + share * b
            aa += share * (inverse_aa - a * a)
            ab += share * (inverse_ab - a * b)
            bb += share * (inverse_bb - b * b)
        aa, ab, bb = aa + pull_a * pull_a, ab + pull_a * pull_b, bb + pull_b * pull_b
        u, v = terms[5:]
        self.mean = [m - pull_a * p - pull_b * q for m, p, q in zip(self.mean, u, v, strict=True)]
        self._shrink(u, [aa * p + ab * q for p, q in zip(u, v, strict=True)])
        self._shrink(v, [ab * p + bb * q for p, q in zip(u, v, strict=True)])
        return total - missed, 1 - missed / total, kinds[0][0] / total if kinds else 0.0

    def hear(self, rivals: Sequence[Peak]) -> tuple[float, list[float]]:
        """Update with the peaks of one pair, supposing that this source speaks.

        Returns the log of their odds against all being false, and each one's chance to be real.
        """
        path, gradient = rivals[0].predict(self.about)
        u = self._spread(gradient)
        path += self._shift(gradient)
        uncertainty = max(u[0] * gradient[0] + u[1] * gradient[1] + u[2] * gradient[2], 0.0)
        total, pull, curvature, chances = rivals[0].doubt, 0.0, 0.0, []
        for peak in rivals:
            error, chance = peak.path - path, 0.0
            for share, scale in _KINDS:
                variance = uncertainty + scale * peak.variance
                if (squared := error * error / variance) < _FAR_OUT:
                    # The floor holds where the source may be anywhere, and any delay fits.
                    width = max(2 * peak.spacing / math.sqrt(math.tau * variance), 1.0)
                    odds = peak.trust * share * width * math.exp(-0.5 * squared)
                    chance += odds
                    pull += odds * error / variance
                    curvature += odds * (1 - squared) / variance
            total += chance
            chances.append(chance)
        pull /= total
        loss, (x, y, z) = curvature / total + pull * pull, self.mean
        self.mean = x + pull * u[0], y + pull * u[1], z + pull * u[2]
        self._shrink(u, (loss * u[0], loss * u[1], loss * u[2]))
        return math.log(total), [chance / total for chance in chances]

    def _innovation(
        self, sighting: Sighting
    ) -> tuple[float, float, float, float, float, Vector, Vector] | None:
        """Return the two errors, their covariance aa, ab, bb from this belief, and C Jᵀ."""
        if (linear := sighting.linearise(self.about)) is None:
            return None
        a, b, (ax, ay, az), (bx, by, bz) = linear
        u, v = self._spread(linear[2]), self._spread(linear[3])
        aa, ab = u[0] * ax + u[1] * ay + u[2] * az, u[0] * bx + u[1] * by + u[2] * bz
        bb = v[0] * bx + v[1] * by + v[2] * bz
        return a + self._shift(linear[2]), b + self._shift(linear[3]), aa, ab, bb, u, v

    def _shift(self, gradient: Vector) -> float:
        (x, y, z), (p, q, r) = self.mean, self.about
        return gradient[0] * (x - p) + gradient[1] * (y - q) + gradient[2] * (z - r)

    def _spread(self, gradient: Vector) -> Vector:
        (x, y, z), (a, b, c) = gradient, self.covariance
        return (
            a[0] * x + a[1] * y + a[2] * z,
            b[0] * x + b[1] * y + b[2] * z,
            c[0] * x + c[1] * y + c[2] * z,
        )

    def _shrink(self, left: Vector, right: Vector) -> None:
        (x, y, z), (a, b, c), (p, q, r) = right, self.covariance, left
        self.covariance = (
            (a[0] - p * x, a[1] - p * y, a[2] - p * z),
            (b[0] - q * x, b[1] - q * y, b[2] - q * z),
            (c[0] - r * x, c[1] - r * y, c[2] - r * z),
        )


def _kinds_of(
    sighting: Sighting, a: float, b: float, aa: float, ab: float, bb: float
) -> list[tuple[float, ...]]:
    """Return the odds, S⁻¹ e and S⁻¹ for the stated error, and for the wider one."""
    kinds: list[tuple[float, ...]] = []
    for share, variance in _KINDS:
        determinant = (aa + variance) * (bb + variance) - ab * ab
        if determinant > 0 and aa + variance > 0:
            inverse = (
                (bb + variance) / determinant,
                -ab / determinant,
                (aa + variance) / determinant,
            )
            pull_a, pull_b = inverse[0] * a + inverse[1] * b, inverse[1] * a + inverse[2] * b
            density = math.exp(-0.5 * abs(a * pull_a + b * pull_b)) / math.sqrt(determinant)
            kinds.append((sighting.odds * share * density, pull_a, pull_b, *inverse))
    return kinds
