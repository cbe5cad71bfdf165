"""A whole fuser step against lean NumPy code and against Stone Soup; replay."""

import contextlib
import functools
import io
import math
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import cKDTree

from benchmarks.harness import Unavailable, compare, figure, shared_data, timed, timing
from fusion_nodes.apps.cli.main import main
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracking import kalman
from fusion_nodes.tracks import Report, TrackFuser, Tracks, gw_distance
from fusion_nodes.tracks.io.table import read_tracks

CASES = ((10, 3.0, 100), (100, 50.0, 30), (1000, 500.0, 1))
"""Tracks per sensor, how many times faster we must be, and how many frames the peer gets."""
DEVIATIONS = {
    "a": np.array([0.3, 0.3, 0.1, 0.2, 0.1, 0.5, 0.5]),
    "b": np.array([0.4, 0.4, 0.1, 0.2, 0.1, 0.5, 0.5]),
}
_FRAMES, _TURN = 100, 10
_SPACING = 8.0
_PEER_THRESHOLD = 3.0
"""Metres: six standard deviations of the difference of two tracks."""

Frame = tuple[int, list[Report]]


def scene(count: int, frames: int) -> tuple[list[Frame], list[Array]]:
    """Return two sensors' lists of vehicles in lanes, each list shuffled, and the truth."""
    random = np.random.default_rng(count)
    lane, place = np.divmod(np.arange(count), math.ceil(count**0.5))
    truth = np.zeros((count, 7))
    truth[:, 0], truth[:, 1] = _SPACING * place, _SPACING / 2 * lane
    truth[:, 3:5] = random.uniform([1.8, 0.8], [2.6, 1.0], (count, 2))
    truth[:, 5] = 10 + lane % 3
    steps, truths = [], []
    for frame in range(frames):
        stamp, reports = (frame + 1) * SECOND // 10, []
        truth[:, 0] += truth[:, 5] / 10
        for name, sd in DEVIATIONS.items():
            order = random.permutation(count)
            mean = truth[order] + sd * random.standard_normal((count, 7))
            ids, score = [str(index) for index in order], random.uniform(0.7, 1.0, count)
            tracks = Tracks.of(mean, np.diag(sd**2), ids=ids, score=score)
            reports.append(Report(name, stamp, tracks))
        steps.append((stamp, reports))
        truths.append(truth[:, :5].copy())
    return steps, truths


def _error(estimates: list[Array], truths: list[Array]) -> float:
    """Return the RMS distance from each estimate to its nearest true ellipse."""
    pairs = zip(estimates, truths, strict=False)
    nearest = [gw_distance(found[:, None, :5], truth).min(axis=1) for found, truth in pairs]
    return float(np.sqrt(np.mean(np.concatenate(nearest) ** 2)))


class StoneSoup:
    """The peer with Euclidean distances, its faster set-up. Building its states is not timed."""

    def __init__(self) -> None:
        try:
            from stonesoup.dataassociator.general import OneToOneAssociator
            from stonesoup.measures import Euclidean
            from stonesoup.mixturereducer.gaussianmixture import CovarianceIntersection
            from stonesoup.types.state import GaussianState
        except ImportError as error:
            raise Unavailable("Stone Soup is not installed") from error
        self._state, self._merge = GaussianState, CovarianceIntersection.merge_components
        self._associator = OneToOneAssociator(
            measure=Euclidean(mapping=[0, 1]), association_threshold=_PEER_THRESHOLD
        )

    def states(self, frame: Frame) -> list[list[Any]]:
        return [
            list(map(self._state, report.tracks.mean[:, :7], report.tracks.covariance[:, :7, :7]))
            for report in frame[1]
        ]

    def step(self, states: list[list[Any]]) -> list[Any]:
        pairs, lone_a, lone_b = self._associator.associate(*states)
        return [*(self._merge(*pair.objects) for pair in pairs.associations), *lone_a, *lone_b]


def lean_step(frame: Frame) -> Array:
    """Gate, assign and fuse two lists by covariance intersection, and do nothing else."""
    a, b = (report.tracks for report in frame[1])
    trees = [cKDTree(each.mean[:, :2]) for each in (a, b)]
    near = trees[0].sparse_distance_matrix(trees[1], _PEER_THRESHOLD, output_type="ndarray")
    costs = np.full((len(a), len(b)), _PEER_THRESHOLD**2)
    costs[near["i"], near["j"]] = near["v"] ** 2
    rows, columns = linear_sum_assignment(costs)
    paired = costs[rows, columns] < _PEER_THRESHOLD**2
    rows, columns = rows[paired], columns[paired]
    first, second = 2 * a.covariance[rows, :7, :7], 2 * b.covariance[columns, :7, :7]
    gains = np.linalg.solve(first + second, first).transpose(0, 2, 1)
    fused = kalman.Gaussians(
        a.mean[rows, :7] + kalman.applied(gains, (b.mean[columns] - a.mean[rows])[:, :7]),
        first - gains @ first,
    )
    lone = np.delete(a.mean, rows, axis=0), np.delete(b.mean, columns, axis=0)
    return np.concatenate([fused.means, *(each[:, :7] for each in lone)])


def _against_lean_code() -> None:
    for count, _, _ in CASES:
        steps, truths = scene(count, _FRAMES)
        work = functools.partial(_step, TrackFuser(list(DEVIATIONS)))
        ours, fused, lean, merged = (list[Any]() for _ in range(4))
        for start in range(0, _FRAMES, _TURN):
            for side, times, lists in ((work, ours, fused), (lean_step, lean, merged)):
                durations, results = timed(side, steps[start : start + _TURN])
                times += durations
                lists += results
        errors = (
            _error([each.mean for each in fused[:_TURN]], truths),
            _error(merged[:_TURN], truths),
        )
        print(f"fuser step, 2 × {count} tracks\n    ours {timing(ours)}, lean {timing(lean)}")
        print(f"    errors {errors[0]:.3f} and {errors[1]:.3f} m")
        print(f"    {np.median(ours) / np.median(lean):.1f} times as long")


def _step(fuser: TrackFuser, frame: Frame) -> Tracks:
    return fuser.step(*frame)


def run() -> None:
    _many_sensors()
    _against_lean_code()
    _against_stone_soup()
    _replay()
    _raw_detections()


def _many_sensors(sensors: int = 20, cars: int = 20, frames: int = 30) -> None:
    """Sensors at 10 Hz take turns, so that each list is a step of its own."""
    random, sd, steps = np.random.default_rng(0), DEVIATIONS["a"], []
    truth = np.column_stack([scene(cars, 1)[1][0], np.full(cars, 10.0), np.zeros(cars)])
    period, ids = SECOND // (10 * sensors), [str(index) for index in range(cars)]
    for index in range(frames * sensors):
        truth[:, 0] += truth[:, 5] * period / SECOND
        tracks = Tracks.of(random.normal(truth, sd), np.diag(sd**2), ids=ids)
        steps.append((index * period, [Report(f"s{index % sensors}", index * period, tracks)]))
    fuser, start = TrackFuser([f"s{index}" for index in range(sensors)]), time.process_time()
    counts = {len(fuser.step(*step)) for step in steps}
    ratio = frames / 10 / (time.process_time() - start)
    figure(
        f"{sensors} staggered sensors at 10 Hz, {cars} cars",
        f"{ratio:.2f} times real time, in CPU time",
        "above 1",
        ratio > 1 and counts == {cars},
    )


def _replay() -> None:
    """Time the whole command, with its start-up, on each real scene."""
    command = [sys.executable, "-m", "fusion_nodes"]
    for name in ("kitti-0001", "kitti-0011"):
        tables = [shared_data() / "tracks" / name / f"{s}.csv" for s in ("lidar", "camera")]
        lists = read_tracks(tables[0])
        with tempfile.TemporaryDirectory() as folder:
            run_quietly = functools.partial(subprocess.run, check=True, capture_output=True)
            run_quietly([*command, "to-bag", *map(str, tables), "-o", f"{folder}/in"])
            start = sum(os.times()[2:4])
            run_quietly([*command, "replay", f"{folder}/in", "-o", f"{folder}/out"])
            ratio = (lists[-1][0] - lists[0][0]) / SECOND / (sum(os.times()[2:4]) - start)
        figure(f"replay of {name}", f"{ratio:.1f} times real time", "20", ratio >= 20)


def _raw_detections() -> None:
    """Time `fuse-tracks` less its start-up on each drive's lidar detections and image boxes."""
    ratios, weights = [], []
    for drive in sorted((shared_data() / "traffic").glob("kitti-*")):
        tables, lists = (
            [drive / "lidar.csv", drive / "camera.csv"],
            read_tracks(drive / "lidar.csv"),
        )
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            words = "fuse-tracks", *tables, "--rig", drive / "rig.yaml", "-o", f"{folder}/out.csv"
            (spent,), (status,) = timed(main, [[*map(str, words)]])
        assert status == 0
        ratios.append((lists[-1][0] - lists[0][0]) / SECOND / spent)
        weights.append(spent)
    spread = f"{min(ratios):.0f} to {max(ratios):.0f} by drive"
    figure("raw KITTI", f"{np.average(ratios, weights=weights):.0f} times real time; {spread}")


def _against_stone_soup() -> None:
    peer = StoneSoup()
    for count, bound, peer_frames in CASES:
        steps, truths = scene(count, _FRAMES)
        fuser = TrackFuser(list(DEVIATIONS))
        ours, theirs, fused, merged = (list[Any]() for _ in range(4))
        # In turns, so that a change in the machine's load reaches both.
        for start in range(0, _FRAMES, _TURN):
            turn = steps[start : start + _TURN]
            durations, results = timed(functools.partial(_step, fuser), turn)
            ours, fused = ours + durations, fused + results
            states = [peer.states(step) for step in steps[:peer_frames][start : start + _TURN]]
            durations, results = timed(peer.step, states)
            theirs, merged = theirs + durations, merged + results
        errors = (
            _error([tracks.mean for tracks in fused[:peer_frames]], truths),
            _error([np.hstack([s.state_vector for s in each]).T for each in merged], truths),
        )
        compare(f"fuser step, 2 × {count} tracks", ours, theirs, bound, errors)
