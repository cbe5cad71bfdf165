"""How honest a sensor's covariances are, judged by the residuals of its pairings."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from fusion_nodes.pose.parameters import PoseParameters
from fusion_nodes.pose.result import ALTERNATIVE, REFUSED, PoseEstimate

PARTS = ("position", "direction")

_LEAST_CHECKS = 15.0
_ALARM = 1.4
"""A standard deviation that is off by less than this factor is honest enough."""
_SIGMAS = 4.0


@dataclass(frozen=True)
class Honesty:
    """`scale` is the true standard deviation over the stated one, give or take `sd`."""

    scale: float
    sd: float

    @property
    def verdict(self) -> str:
        if self.scale > max(_ALARM, 1 + _SIGMAS * self.sd / max(self.scale, 1.0)):
            return "overconfident"
        return "too cautious" if self.scale + _SIGMAS * self.sd < 1 / _ALARM else "honest"


@dataclass(frozen=True)
class HealthReport:
    views: int
    failed_share: float
    outlier_share: float
    """Of the pairings in views that gave a pose."""
    honesty: dict[str, Honesty | None]
    """By part; None where too few pairings check each other to tell."""
    correction: dict[str, float]
    """Values for the parameters that would make the covariances honest."""

    @property
    def alarming(self) -> bool:
        overconfident = any(
            each and each.verdict == "overconfident" for each in self.honesty.values()
        )
        return overconfident or (self.views >= 5 and self.failed_share > 0.5)

    def __str__(self) -> str:
        parts = [
            f"{part} noise cannot be told yet: too few pairings check each other"
            if each is None
            else f"{part} noise is {each.verdict} ({each.scale:.2f} ± {each.sd:.2f} × as stated)"
            for part, each in self.honesty.items()
        ]
        parts.append(f"{self.outlier_share:.0%} outliers, {self.failed_share:.0%} of views failed")
        if self.correction:
            values = (f"{name}: {value:.3g}" for name, value in self.correction.items())
            parts.append("set " + ", ".join(values))
        return "; ".join(parts)


class PairingHealth:
    """One sensor's record over its last `window` views."""

    def __init__(self, parameters: PoseParameters, window: int = 200) -> None:
        self._scales = (parameters.position_noise_scale, parameters.direction_noise_scale)
        self._views: deque[tuple[float, ...]] = deque(maxlen=window)

    def add(self, estimate: PoseEstimate) -> None:
        """Note an estimate. One without a usable pairing says nothing about noise."""
        judged = np.count_nonzero(
            (estimate.verdicts != REFUSED) & (estimate.verdicts != ALTERNATIVE)
        )
        if judged:
            counts = (1, 0, 0) if estimate.reason else (0, estimate.outliers, judged)
            self._views.append((*estimate.misfit.tolist(), *estimate.redundancy.tolist(), *counts))

    def report(self) -> HealthReport:
        totals = np.reshape(self._views, (-1, 7)).sum(axis=0).tolist()
        failed, outliers, judged = totals[4:]
        honesty: dict[str, Honesty | None] = dict.fromkeys(PARTS)
        correction = {}
        for part, misfit, checks, present in zip(
            PARTS, totals[:2], totals[2:4], self._scales, strict=True
        ):
            if checks >= _LEAST_CHECKS:
                scale = math.sqrt(misfit / checks)
                found = honesty[part] = Honesty(scale, scale / math.sqrt(2 * checks))
                if found.verdict != "honest":
                    correction[f"{part}_noise_scale"] = min(max(present * scale, 0.001), 1000.0)
        views = len(self._views)
        return HealthReport(
            views, failed / max(views, 1), outliers / max(judged, 1), honesty, correction
        )
