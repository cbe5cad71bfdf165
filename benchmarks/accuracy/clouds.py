"""From clouds to poses with no first guess: real pairs, clutter, simulated parts, absent ones."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from benchmarks import harness
from benchmarks._scans import RealPair, best_estimate, matcher_of, pose_error, real_pairs
from fusion_nodes.geometry.rotations import matrix_from_quaternion
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.result import FIXED
from fusion_nodes.pose.io.pose_table import PoseRow
from fusion_nodes.pose.matcher.surfaces.shapes import Cloud
from fusion_nodes.pose.scores import error_in_fixed_directions
from fusion_nodes.pose.simulation import scans
from fusion_nodes.pose.simulation.workcells import pallet_scan, table_scan

_TRIALS = 100


def run() -> None:
    _machined_part()
    _pallet()
    _absent()
    _real_pairs()
    _real_clutter()
    _real_absent()


def _generators(first_seed: int, count: int) -> Iterable[np.random.Generator]:
    return map(np.random.default_rng, range(first_seed, first_seed + count))


def _machined_part() -> None:
    matcher = matcher_of(scans.machined_part())
    errors, unique, covered = [], 0, 0
    for trial, rng in enumerate(_generators(5000, _TRIALS)):
        points, truth = table_scan(scans.machined_part(), rng, clutter=trial % 4)
        estimate = best_estimate(matcher, points)
        errors.append((math.inf, math.inf) if estimate.reason else pose_error(estimate.pose, truth))
        unique += not (estimate.reason or estimate.rivals or estimate.free_motions)
        covered += error_in_fixed_directions(
            PoseRow(estimate.pose, estimate.covariance), truth
        ).inside_bound
    within = int((np.array(errors) < (2, 1)).all(axis=1).sum())
    distance, angle = np.median(errors, axis=0)
    harness.figure(
        "Machined part, median error",
        f"{distance:.2f} mm, {angle:.2f}°",
        "2 mm, 1°",
        distance < 2 and angle < 1,
    )
    harness.figure("Machined part within 2 mm and 1°", f"{within} of {_TRIALS}")
    harness.figure("Machined part fully fixed, with no rival", f"{unique} of {_TRIALS}")
    harness.figure("Machined part inside its 95% region", f"{covered} of {_TRIALS}")


def _pallet() -> None:
    matcher, errors, count = matcher_of(scans.pallet()), [], _TRIALS // 4
    for rng in _generators(2000, count):
        points, truth = pallet_scan(rng)
        estimate = best_estimate(matcher, points)
        ends = (truth, truth @ Transform.planar(0, 0, math.pi))
        found = [pose_error(estimate.pose, end) for end in ends]
        errors.append(
            min(found, key=lambda e: e[1]) if estimate.status == FIXED else (math.inf,) * 2
        )
    passed = int((np.array(errors) < (50, 5)).all(axis=1).sum())
    distance, angle = np.median(errors, axis=0)
    measured = f"{passed} of {count}, median {distance:.1f} mm, {angle:.2f}°"
    harness.figure("Pallet passes, FIXED up to its half turn", measured, "all", passed == count)


def _absent() -> None:
    part, pallet = (matcher_of(mesh) for mesh in (scans.machined_part(), scans.pallet()))
    cases = {
        "Part absent, three other solids on the table": [
            best_estimate(part, table_scan(None, rng, clutter=3)[0])
            for rng in _generators(6000, _TRIALS)
        ],
        "Pallet absent": [
            best_estimate(pallet, pallet_scan(rng, present=False)[0])
            for rng in _generators(4000, _TRIALS // 5)
        ],
    }
    for name, estimates in cases.items():
        refused = sum(bool(estimate.reason) for estimate in estimates)
        harness.figure(
            f"{name}: no pose",
            f"{refused} of {len(estimates)}",
            "98%",
            refused >= 0.98 * len(estimates),
        )


def _real_pairs() -> None:
    pairs, passed, outright, inside = real_pairs(), 0, 0, []
    for pair in pairs:
        estimate = pair.estimate()
        pose = pair.accepted(estimate)
        if pair.kind in ("cabinet", "desk"):
            free = estimate.free_translations, estimate.free_rotations
            row = PoseRow(estimate.pose, estimate.covariance, free, centre=estimate.centre)
            own = error_in_fixed_directions(row, pair.truth.scene_from_model)
            inside.append(own.inside_bound and not estimate.reason)
        error = pair.error(pose or estimate.pose)
        how = (
            "fails" if pose is None else "passes" if pose is estimate.pose else "passes as a rival"
        )
        size = f"{1000 * error.displacement:.1f} mm, {math.degrees(error.tilt):.2f}°"
        if pose is None and any(map(pair.passes, estimate.rivals)):
            how += ", but the truth is a rival"
        print(f"    {pair.name}: {size}, {how}")
        passed, outright = passed + (pose is not None), outright + (pose is estimate.pose)
    harness.figure(
        "Real pairs that pass",
        f"{passed} of {len(pairs)} ({outright} with no help from rivals)",
        "13",
        passed >= 13,
    )
    covered = f"{sum(inside)} of {len(inside)}"
    harness.figure("TUM pairs inside their 95% regions", covered, "10", sum(inside) >= 10)

    rng = np.random.default_rng(0)
    turned = [_turned(pair, rng) for pair in pairs * 5]
    passed = sum(pair.accepted(pair.estimate()) is not None for pair in turned)
    harness.figure("The same with each model turned at random", f"{passed} of {len(turned)}")


def _turned(pair: RealPair, rng: np.random.Generator) -> RealPair:
    turn = Transform(matrix_from_quaternion(rng.normal(size=4)), np.zeros(3))
    truth = replace(pair.truth, scene_from_model=pair.truth.scene_from_model @ turn.inverse())
    return replace(pair, model=turn.apply(pair.model), truth=truth)


def _real_clutter() -> None:
    pairs, cropped, whole = real_pairs("scene_cluttered.ply"), 0, 0
    for pair in pairs:
        part = pair.truth.scene_from_model.apply(pair.model)
        middle, half = (part.min(axis=0) + part.max(axis=0)) / 2, 1.5 * np.ptp(part, axis=0)
        cropped += pair.accepted(pair.estimate((*(middle - half), *(middle + half)))) is not None
        whole += pair.accepted(pair.estimate()) is not None
    harness.figure(
        "Cluttered frames that pass, with a crop box",
        f"{cropped} of {len(pairs)}",
        "2",
        cropped >= 2,
    )
    harness.figure("Cluttered frames that pass, with none", f"{whole} of {len(pairs)}")


def _real_absent() -> None:
    """Look for the YCB objects in the office scans, and for office scans in the other office."""
    pairs = real_pairs()
    scenes = [pair for pair in pairs if pair.kind in ("cabinet", "desk")]
    for name, models in (
        ("YCB objects", [pair for pair in pairs if pair.kind == "ycb"]),
        ("Single scans", [pair for pair in scenes if "model" not in pair.name]),
    ):
        matchers = [(pair.kind, matcher_of(Cloud.of(pair.model))) for pair in models]
        refusals = [
            bool(best_estimate(matcher, scene.scene).reason)
            for (kind, matcher), scene in itertools.product(matchers, scenes)
            if kind != scene.kind
        ]
        harness.figure(
            f"{name} absent from real scenes: no pose", f"{sum(refusals)} of {len(refusals)}"
        )
