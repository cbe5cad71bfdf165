"""Tracks from a whole recording, for people who make labels.

Each object's states are smoothed backwards (Rauch, Tung and Striebel). It is kept or dropped by
the evidence around each time, its gaps are filled, it starts where a tracker must have first seen
it, and it has one size and one label.
"""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import fields

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.geometry.rotations import wrap_angle
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracking import kalman
from fusion_nodes.tracking.existence import from_log_odds, log_odds
from fusion_nodes.tracking.masks import rows_where
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.ellipse import nearest_turns, turned, turned_covariances
from fusion_nodes.tracks.core.existence import CONFIRMED
from fusion_nodes.tracks.core.fuser import TrackFuser
from fusion_nodes.tracks.core.objects import HEIGHT, Objects, motion_model
from fusion_nodes.tracks.core.output import Snapshot
from fusion_nodes.tracks.core.parameters import FuserParameters

_MOTION = np.array([t.X, t.Y, t.VX, t.VY])
_SIZES = [t.HALF_LENGTH, t.HALF_WIDTH, HEIGHT]
_VAGUER = 10.0
"""A tracker with so many times another's variance is vague beside it."""
_LASTING = 100.0
"""Multiplies a vague track's variance there, since its error lasts and does not average away."""
_CONFIRMING = 0.3
"""Seconds that a tracker takes to start a track."""
_EVIDENCE_SPAN = 0.25
"""Seconds before and after a time from which evidence for an object counts there."""
_JITTER = 1.1
"""A sensor's period may be this many times its last one."""


class Smoother:
    """Gathers a fuser's state after each step."""

    def __init__(self, parameters: FuserParameters) -> None:
        self._parameters = parameters
        self._stamps: list[int] = []
        self._snapshots: list[Snapshot] = []
        self._facts: list[Array] = []

    def add(self, fuser: TrackFuser) -> None:
        snapshot = fuser.snapshot(np.arange(len(fuser.objects)))
        objects, motion = snapshot.objects, fuser.motion
        lists = [sensor for sensor in fuser.sensors.values() if not sensor.untracked]
        drift = motion.at(objects.mean[:, :2]).means if motion else np.zeros((len(objects), 2))
        listed = objects.reported[:, [sensor.index for sensor in lists]]
        periods = [sensor.gap / SECOND * (sensor.gap <= sensor.timeout) for sensor in lists]
        period = (listed * periods).max(axis=1, initial=0.0)
        precision = (listed * [sensor.precision for sensor in lists]).max(axis=1, initial=0.0)
        self._facts.append(np.column_stack([drift, precision, fuser.verdict.shown, period]))
        self._stamps.append(fuser.stamp or 0)
        self._snapshots.append(snapshot)

    def smoothed(self) -> Iterator[tuple[int, Snapshot]]:
        """Yield each step's stamp and objects."""
        if not self._snapshots:
            return
        parts = [snapshot.objects for snapshot in self._snapshots]
        rows = Objects(
            *(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Objects))
        )
        steps = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        clock = np.array([(stamp - self._stamps[0]) / SECOND for stamp in self._stamps])
        times = clock[steps]
        scores = np.concatenate([snapshot.scores for snapshot in self._snapshots])
        facts = np.concatenate(self._facts)
        order = np.argsort(rows.numbers, kind="stable")
        lives = np.split(order, rows_where(np.diff(rows.numbers[order])) + 1) if len(order) else []
        kept, count = np.zeros(len(rows), dtype=bool), 0
        earlier: list[tuple[int, int]] = []
        for life in lives:
            if not facts[life, 3].any():
                continue
            life = life[: rows_where(rows.reported[life].any(axis=1))[-1] + 1]
            shown = facts[life, 3] > 0
            odds, own = self._judge(rows, life, times[life], scores, shown), rows.select(life)
            doubted = (own.visible * ~own.reported).max(axis=1) > 0.5
            # To be shown where no sensor reports it, an object needs strong evidence or no doubt.
            sure = odds >= log_odds(CONFIRMED)
            precision = facts[life, 2]
            vague = doubted & (precision > 0) & (_VAGUER * precision < precision.max())
            likely = (
                (odds >= log_odds(self._parameters.min_score)) & own.reported.any(axis=1) & ~vague
            )
            kept[life] = self._without_gaps(own, times[life], likely, sure | ~doubted)
            if kept[life].any():
                count += 1
                rows.ids[life] = count
                with np.errstate(all="ignore"):
                    _one_shape(rows, life)
                    self._smooth(rows, life, times[life], facts[life, :2], precision > 0, vague)
                sure &= ~np.isnan(scores[life]) & (own.flags & t.VELOCITY_KNOWN > 0)
                earlier += _lead_ins(life[kept[life]], sure[kept[life]], steps, clock, facts[:, 4])
        sources, added = np.array(earlier, dtype=int).reshape(-1, 2).T
        chosen = np.concatenate([rows_where(kept), sources])
        at = np.concatenate([steps[kept], added])
        order = np.lexsort((rows.ids[chosen], at))
        starts = np.searchsorted(at[order], np.arange(len(parts) + 1))
        for step, (stamp, snapshot) in enumerate(zip(self._stamps, self._snapshots, strict=True)):
            now = chosen[order[starts[step] : starts[step + 1]]]
            objects = rows.select(now)
            if (steps[now] > step).any():
                self._move_back(objects, times[now] - clock[step], facts[now, :2], stamp)
            yield stamp, snapshot._replace(objects=objects, scores=scores[now])

    def _move_back(self, objects: Objects, seconds: Array, drift: Array, stamp: int) -> None:
        """Retrodict the states; `drift` is the velocity of the frame's own points there."""
        transitions, noises = motion_model(seconds, objects.flags, objects.kinds, self._parameters)
        back = np.linalg.inv(transitions)
        objects.mean, objects.covariance = kalman.predict(
            objects.mean, objects.covariance + noises, back, np.zeros((10, 10))
        )
        objects.mean[:, :2] += seconds[:, None] * drift
        objects.heard = np.minimum(objects.heard, stamp)

    def _judge(
        self, rows: Objects, life: IntArray, times: Array, scores: Array, shown: BoolArray
    ) -> Array:
        """Return the log-odds that the object is there, and smooth its `scores` in place."""
        seen = rows.reported[life].any(axis=1)
        least = log_odds(self._parameters.min_score)
        odds = log_odds(np.clip(np.nan_to_num(scores[life], nan=0.99), 0.01, 0.99))
        odds = np.where(shown, np.maximum(odds, least + 1e-6), odds)
        odds = np.where(rows.double[life], log_odds(0.01), odds)
        sums = np.column_stack([odds * seen, seen])
        fading = np.exp(-np.diff(times) / _EVIDENCE_SPAN)
        for run, factors in ((sums, fading), (sums[::-1], fading[::-1])):
            for index, factor in enumerate(factors.tolist()):
                run[index + 1] += factor * run[index]
        odds = sums[:, 0] / (sums[:, 1] + 1e-300)
        scores[life] = np.where(np.isnan(scores[life]), np.nan, from_log_odds(odds))
        return odds

    def _without_gaps(
        self, own: Objects, times: Array, likely: BoolArray, sure: BoolArray
    ) -> BoolArray:
        """Keep the `likely` reports, and around `sure` ones the gaps and the reports just before.

        A long gap stays open if every tracker gave the object a new id, since the link is a guess.
        """
        kept = likely.copy()
        for before, after in itertools.pairwise(rows_where(kept).tolist()):
            if not (sure[before] and sure[after]):
                continue
            if times[after] - times[before] <= self._parameters.timeout + 1e-6:
                kept[before:after] = True
            else:
                both = own.reported[before] & own.reported[after]
                kept[before + 1 : after] = (both & (own.names[before] == own.names[after])).any()
        for start in rows_where(likely & sure & ~np.append(True, kept[:-1])).tolist():
            first = np.searchsorted(times, times[start] - _CONFIRMING - 1e-6)
            kept[first:start] |= own.reported[first:start].any(axis=1) & ~own.double[first:start]
        return kept

    def _smooth(
        self,
        rows: Objects,
        life: IntArray,
        times: Array,
        drift: Array,
        listed: BoolArray,
        vague: BoolArray,
    ) -> None:
        mean, covariance = rows.mean[life], rows.covariance[life]
        mean[:, 5:7] -= drift
        stated = covariance.copy()
        noise = stated * np.where(vague, _LASTING, 1.0)[:, None, None]
        covariance[0] = noise[0]
        transitions, noises = motion_model(
            np.diff(times), rows.flags[life[:-1]], rows.kinds[life[:-1]], self._parameters
        )
        # A list may or may not be filtered, so it is taken as a measurement once more.
        for now in rows_where(listed[1:]) + 1:
            ahead = kalman.predict(
                mean[now - 1], covariance[now - 1], transitions[now - 1], noises[now - 1]
            )
            used = np.diag(np.diag(stated[now]) < 1e6) * 1.0
            mean[now], covariance[now] = kalman.update(
                *ahead, used @ (mean[now] - ahead.means), used, noise[now]
            )
        for now in range(len(life) - 2, -1, -1):
            own, later = (kalman.Gaussians(mean[at], covariance[at]) for at in (now, now + 1))
            mean[now], covariance[now] = kalman.smooth(own, later, transitions[now], noises[now])
        mean[:, 5:7] += drift
        mean[:, t.YAW], mean[:, _SIZES] = wrap_angle(mean[:, t.YAW]), rows.mean[life][:, _SIZES]
        # A list's errors may last, so its covariance does not shrink; nor does a size's.
        moving = np.ix_(rows_where(~listed & rows.ranged[life]), _MOTION, _MOTION)
        apart = np.isin(np.arange(10), _MOTION)
        stated[~listed] *= apart[:, None] == apart
        stated[moving] = covariance[moving]
        sound = np.isfinite(mean).all(axis=1) & np.isfinite(stated).all(axis=(1, 2))
        rows.mean[life[sound]], rows.covariance[life[sound]] = mean[sound], stated[sound]
        rows.flags[life] |= np.bitwise_or.reduce(rows.flags[life]) & t.VELOCITY_KNOWN


def _lead_ins(
    kept: IntArray, sure: BoolArray, steps: IntArray, clock: Array, periods: Array
) -> Iterator[tuple[int, int]]:
    """Yield each row that starts a stretch of `kept`, with every step in the period before it.

    A tracker needs two sightings to confirm a track and tell its velocity, so the object was there
    one period before its first report.
    """
    before = np.append(-1, steps[kept[:-1]])
    starts = sure & (steps[kept] > before + 1)
    for row, last in zip(kept[starts].tolist(), before[starts].tolist(), strict=True):
        first = int(np.searchsorted(clock, clock[steps[row]] - _JITTER * periods[row]))
        yield from ((row, step) for step in range(max(first, last + 1), steps[row]))


def _one_shape(rows: Objects, life: IntArray) -> None:
    """Give an object one label, one size, and a yaw that runs on without jumps."""
    mean, covariance, flags = rows.mean[life], rows.covariance[life], rows.flags[life]
    labels = Counter(filter(None, rows.labels[life, 0]))
    rows.labels[life, 0] = max(labels, key=labels.__getitem__, default="")
    axial = rows_where(flags & t.AXIS_UNKNOWN == 0)
    if len(axial):
        yaw, wide = mean[axial, t.YAW], mean[axial, t.HALF_LENGTH] < mean[axial, t.HALF_WIDTH]
        steps = nearest_turns(yaw[1:], yaw[:-1])
        turns = np.append(0, np.cumsum(steps))
        # A long object keeps its length, whatever its yaw seems to do.
        long_ = mean[axial, 3:5].max(axis=1) > 1.5 * mean[axial, 3:5].min(axis=1)
        turns -= np.bincount(turns % 4).argmax()
        usual = np.mean(wide ^ (turns & 1 > 0)) > 0.5
        turns -= long_ & ((wide ^ (turns & 1 > 0)) != usual)
        mean[axial], covariance[axial] = (
            turned(mean[axial], turns),
            turned_covariances(covariance[axial], turns),
        )
        mean[:, t.YAW] = np.interp(np.arange(len(life)), axial, mean[axial, t.YAW])
    weights = 1 / covariance[:, _SIZES, _SIZES]
    mean[:, _SIZES] = (weights * mean[:, _SIZES]).sum(axis=0) / weights.sum(axis=0)
    for value, unknown in ((t.YAW, t.AXIS_UNKNOWN), (3, t.SIZE_UNKNOWN), (4, t.SIZE_UNKNOWN)):
        variances, lacking = covariance[:, value, value], flags & unknown > 0
        if not lacking.all():
            variances[lacking] = np.pi**2 / 12 if value == t.YAW else variances[~lacking].max()
    shapeless = t.AXIS_UNKNOWN | t.SIZE_UNKNOWN
    rows.flags[life] = flags & ~shapeless | np.bitwise_and.reduce(flags) & shapeless
    rows.mean[life], rows.covariance[life] = mean, covariance
