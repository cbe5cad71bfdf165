"""A sensor's true noise, from the residuals of its pairings over many views."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.gaussians import chi_square_quantile
from fusion_nodes.pose.core.hints import NEAR_MISSES
from fusion_nodes.pose.core.parameters import PoseParameters
from fusion_nodes.pose.core.result import ALTERNATIVE, REFUSED, PoseEstimate

PARTS = ("position", "direction")

_LEAST_CHECKS = 15.0
_ALARM = 1.4
"""The ratio of true to stated standard deviation, or its inverse, that still passes."""
_SIGMAS = 4.0
_CONFIDENCE = 0.99
"""With which the residuals must exceed the stated noise, before it is scaled."""
_MAX_SOLVES = 3
_WORTH_SOLVING = 1.1
"""The rise of a scale for which a view is solved again."""
_MAX_SCALE = 1000.0

Scales = tuple[float, float]
"""Factors on the stated standard deviations of points and of directions."""


@dataclass(frozen=True)
class NoiseScale:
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
    honesty: dict[str, NoiseScale | None]
    """By part; None where too few pairings check each other to tell."""
    correction: dict[str, float]
    """Values for the parameters that would make the covariances honest."""

    @property
    def overconfident(self) -> bool:
        return any(each and each.verdict == "overconfident" for each in self.honesty.values())

    @property
    def alarming(self) -> bool:
        return self.overconfident or (self.views >= 5 and self.failed_share > 0.5)

    @property
    def remedy(self) -> list[str]:
        """Lines for a parameter file. Too small a noise needs none: it is raised as it is found."""
        lines = [f"{name}: {value:.3g}" for name, value in self.correction.items()]
        return [] if self.overconfident else lines

    def __str__(self) -> str:
        parts = [
            f"{part} noise cannot be told yet: too few pairings check each other"
            if each is None
            else f"{part} noise is {each.verdict} ({each.scale:.2f} ± {each.sd:.2f} × as stated)"
            for part, each in self.honesty.items()
        ]
        parts.append(f"{self.outlier_share:.0%} outliers, {self.failed_share:.0%} of views failed")
        if self.overconfident:
            parts.append("the larger noise is used")
        elif self.remedy:
            parts.append("set " + ", ".join(self.remedy))
        return "; ".join(parts)


class PairingHealth:
    """One sensor's record over its last `window` views, or over all."""

    def __init__(self, parameters: PoseParameters, window: int | None = 200) -> None:
        self._scales = (parameters.position_noise_scale, parameters.direction_noise_scale)
        self._window, self._views = window, np.zeros((0, 8))
        """Rows of misfits and redundancies; failed, outliers, judged and views."""

    @property
    def noise_scales(self) -> Scales:
        """The variance factors of the pooled residuals, where they show more noise than stated."""
        totals = self._views[:, :4].sum(axis=0).tolist()
        position, direction = (
            min(math.sqrt(misfit / checks), _MAX_SCALE)
            if checks > 0.5 and misfit > chi_square_quantile(_CONFIDENCE, math.ceil(checks))
            else 1.0
            for misfit, checks in zip(totals[:2], totals[2:], strict=True)
        )
        return position, direction

    def solved(self, solve: Callable[[Scales], PoseEstimate]) -> PoseEstimate:
        """Return a view's estimate under the noise that it and the earlier views show."""
        earlier, scales = self._views, self.noise_scales
        for _ in range(_MAX_SOLVES):
            estimate, self._views = solve(scales), earlier
            self.add(estimate)
            used, scales = scales, self.noise_scales
            # One view cannot tell a lone outlier from noise, so that verdict stands.
            lone = estimate.outliers and not (estimate.reason or NEAR_MISSES in estimate.warnings)
            if lone or max(np.divide(scales, used)) < _WORTH_SOLVING:
                break
        return estimate

    def add(self, estimate: PoseEstimate) -> None:
        """Note an estimate. One without a usable pairing says nothing about noise."""
        judged = np.count_nonzero(
            (estimate.verdicts != REFUSED) & (estimate.verdicts != ALTERNATIVE)
        )
        if judged:
            counts = (1, 0, 0) if estimate.reason else (0, estimate.outliers, judged)
            row = np.concatenate([estimate.misfit, estimate.redundancy, counts, [1]])
            rows = np.concatenate([self._views, row[None]])
            self._views = rows[-self._window :] if self._window else rows.sum(axis=0)[None]

    def report(self) -> HealthReport:
        totals = self._views.sum(axis=0).tolist()
        failed, outliers, judged, views = map(int, totals[4:])
        honesty: dict[str, NoiseScale | None] = dict.fromkeys(PARTS)
        correction = {}
        for part, misfit, checks, present in zip(
            PARTS, totals[:2], totals[2:4], self._scales, strict=True
        ):
            if checks >= _LEAST_CHECKS:
                scale = math.sqrt(misfit / checks)
                found = honesty[part] = NoiseScale(scale, scale / math.sqrt(2 * checks))
                if found.verdict != "honest":
                    correction[f"{part}_noise_scale"] = min(max(present * scale, 0.001), 1000.0)
        return HealthReport(
            views, failed / max(views, 1), outliers / max(judged, 1), honesty, correction
        )
