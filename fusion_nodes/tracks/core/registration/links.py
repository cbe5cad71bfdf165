"""What the latest sightings say: of two sensors against each other, and of one sensor's noise."""

import math
from collections import deque
from collections.abc import Callable, Iterable

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.streams.stamps import NEVER
from fusion_nodes.tracking import registration
from fusion_nodes.tracking.registration import Evidence, joined_records, median
from fusion_nodes.tracks.core.association import squared_distance
from fusion_nodes.tracks.core.registration.sightings import JITTER, PAIR

FAULTY_SD = np.array([2.0, 2.0, 0.1, 0.3])
"""Of x, y, yaw and time, for a sensor that is at fault."""

_BOTH_SD = np.tile(FAULTY_SD, 2)
_WINDOW, _RECENT, _JITTER_WINDOW = 100, 10, 40
"""Counts of sampled lists."""
_LEAST = 8
_LASTING = 7
"""How many samples of one object count as one, in a report."""
_SLIGHT = 10.0
"""A factor by which stated variances are often too small."""
_NOTHING = Evidence(np.zeros((8, 8)), np.zeros(8))


class Link:
    """Two sensors that see some objects in common. The first one's four states come first."""

    def __init__(self) -> None:
        self._lists: deque[Array] = deque(maxlen=_WINDOW)
        self.unread = self._since_archive = self.pairs = 0
        self.evidence = self._archive = _NOTHING
        self._worth = 1.0
        self.extent = 0.0
        """The variance of where on an object a sensor's point lies, which never averages away."""
        self.noise = np.zeros(2)
        """Each sensor's typical variance, with the objects' extent if it reports points."""
        self.variance_ratio: float | None = None
        """What no correction explains, over what both sensors state."""
        self.scales = np.ones(2)
        """The further factor on each one's variance, if it alone is to explain that."""
        self.samples = 0.0
        """How many independent ones the last fit rests on."""
        self.misfit = 0.0
        """The median distance that is left, in metres."""

    @property
    def whole_run(self) -> Evidence:
        """All evidence since the last change, if errors last for a second or two."""
        share = self._worth * min(self._since_archive / max(len(self._lists), 1), 1.0)
        return Evidence(*(a + share * b for a, b in zip(self._archive, self.evidence, strict=True)))

    @property
    def is_due(self) -> bool:
        """Whether enough is new to change the fit."""
        return self.unread * _WINDOW >= _RECENT * len(self._lists) > 0

    def add(self, pairs: Array) -> None:
        self._lists.append(pairs)
        self.unread += 1
        self.pairs += len(pairs)

    def fit(self, scales: Array) -> None:
        """Read the sightings, given the factors (2,) on the two sensors' stated variances."""
        self._since_archive, self.unread = self._since_archive + self.unread, 0
        pairs = joined_records(self._lists, PAIR)
        if len(pairs) < _LEAST:
            return
        lists = list(self._lists)
        if len(lists) >= _RECENT * 3 // 2:
            split = sum(map(len, lists[:-_RECENT]))
            old, new = (_Fit(part, scales) for part in (pairs[:split], pairs[split:]))
            if new.credible and registration.has_changed(old.evidence, new.evidence, _BOTH_SD):
                self._lists = deque(_since_change(lists[-_RECENT:], old, new), maxlen=_WINDOW)
                self._archive, self._since_archive = _NOTHING, len(self._lists)
                pairs = joined_records(self._lists, PAIR)
        fit = _Fit(pairs, scales)
        self.evidence, self.variance_ratio, self.scales = _NOTHING, None, np.ones(2)
        if not fit.credible:
            return
        self.evidence, self.misfit = fit.evidence, median(np.abs(fit.residuals))
        self.noise = np.array([*map(median, (pairs["spread"] * scales + pairs["extent"]).T)])
        self.extent = median(pairs["extent"].sum(axis=1))
        self._worth = max(len(pairs) / _LASTING / fit.independent, 1.0)
        self.variance_ratio, self.samples = fit.ratio(np.ones(2)), fit.independent
        for side, unit in enumerate(np.eye(2)):
            self.scales[side] = fit.noise_scale(scales * unit, scales * (1 - unit))
        # What a little more of a vague sensor's noise explains is no fault of a sharp one.
        if (least := self.scales.min()) < _SLIGHT:
            self.scales[self.scales > _SLIGHT * least] = 1.0
        if self._since_archive >= _WINDOW:
            self._archive, self._since_archive = self.whole_run, 0


class _Fit:
    def __init__(self, pairs: Array, scales: Array) -> None:
        self._pairs, self._scales = pairs, scales
        _, which, counts = np.unique(pairs["object"], return_inverse=True, return_counts=True)
        # A part of an object's error lasts, so it counts as two at most, however long it is seen.
        shares = 1 / (2 + counts[which] / 2)
        self.independent = float(shares.sum())
        spread, anisotropy = _noise(pairs, scales)
        columns = np.column_stack([pairs["slopes"], pairs["difference"]])
        columns = columns * np.exp(-0.5j * np.angle(anisotropy))[:, None]
        long, short = spread + np.abs(anisotropy), spread - np.abs(anisotropy)
        deviations = np.sqrt(np.column_stack([long, np.maximum(short, 1e-12 * spread)]))
        white = np.stack([columns.real, columns.imag], axis=1) / deviations[:, :, None]
        self.evidence, self._states = registration.robust_evidence(
            white[:, :, :8], white[:, :, 8], shares, _BOTH_SD
        )
        self.residuals = pairs["difference"] - pairs["slopes"] @ self._states
        share, objects = 1 / pairs["offered"].mean(), np.count_nonzero(counts > 2)
        self.credible = bool(
            pairs["fused"].mean() >= 0.5
            or (objects >= 3 and share >= 0.6)
            or (objects >= 4 and share >= 0.2 and self.ratio(scales) < 2)
        )
        """Whether the pairs are of the same objects, and not just of neighbours."""

    def ratio(self, scales: Array) -> float:
        return median(self._squares(scales)) / math.log(4)

    def noise_scale(self, scaled: Array, fixed: Array) -> float:
        return registration.noise_scale(
            lambda factor: self._squares(factor * scaled + fixed), 2, self.independent
        )

    def surprise(self, pairs: Array) -> float:
        """Return how badly the fitted states explain any pairs."""
        residuals = pairs["difference"] - pairs["slopes"] @ self._states
        return float(np.log1p(squared_distance(residuals, *_noise(pairs, self._scales))).sum())

    def _squares(self, scales: Array) -> Array:
        return squared_distance(self.residuals, *_noise(self._pairs, scales))


def _noise(pairs: Array, scales: Array) -> tuple[Array, Array]:
    return pairs["spread"] @ scales + pairs["slack"], pairs["anisotropy"] @ scales


def _since_change(lists: list[Array], old: _Fit, new: _Fit) -> list[Array]:
    """Return the lists from the likeliest time of a change on, by Page's cumulative sum."""
    gains = [old.surprise(pairs) - new.surprise(pairs) for pairs in lists[:-1]]
    return lists[int(np.cumsum([0.0, *gains]).argmin()) :]


class Jitter:
    """One sensor's scatter about its own tracks. Errors that last do not show in it."""

    def __init__(self) -> None:
        self._lists: deque[Array] = deque(maxlen=_JITTER_WINDOW)
        self.scale = 1.0
        """The factor that its stated variance needs; 1 unless it is clearly more."""
        self.samples = 0
        self.read_until = NEVER
        """The stamp of the newest scan that has been read."""

    @property
    def is_scant(self) -> bool:
        return len(self._lists) < _JITTER_WINDOW // 2

    def add(self, lists: Iterable[Array], until: int) -> None:
        self._lists.extend(filter(len, lists))
        self.read_until = until
        jitter = joined_records(self._lists, JITTER)
        if len(jitter) >= _LEAST:
            self.scale = registration.noise_scale(_squares_of(jitter), 2, len(jitter))
            self.samples = len(jitter)


def _squares_of(jitter: Array) -> Callable[[float], Array]:
    return lambda scale: squared_distance(
        jitter["residual"], scale * jitter["spread"] + jitter["slack"], scale * jitter["anisotropy"]
    )
