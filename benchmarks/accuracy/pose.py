"""The pose estimator's accuracy: simulated coverage, free motions, wrong pairings, real poses."""

import dataclasses
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import figure, shared_data
from fusion_nodes.files.pairing_table import read_pairings
from fusion_nodes.files.pose_table import write_poses
from fusion_nodes.geometry.gaussians import chi_square_quantile, squared_mahalanobis
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose import CYLINDER, PLANE, POINT, Patches, PoseParameters, estimate_pose
from fusion_nodes.pose.hints import FAR_ORIGIN
from fusion_nodes.report.pose_scores import score_poses
from fusion_nodes.simulation.pairings import (
    ARRANGEMENTS,
    SD_DIRECTION,
    faces,
    jittered,
    mispaired,
    observe,
    pose_error,
    random_patches,
    random_pose,
)

Random = np.random.Generator
SERIES = ("cabinet_series", "cabinet_model_series", "desk_series")
MIXED = [PLANE] * 10 + [CYLINDER] * 5 + [POINT] * 5


def box(_: Random) -> Patches:
    return faces(*np.eye(3))


def twenty_planes(rng: Random) -> Patches:
    return faces(*rng.normal(size=(20, 3)))


def half_turned(rng: Random) -> Transform:
    axis = rng.normal(size=3)
    angle = math.radians(rng.uniform(179, 180))
    return Transform(exp_rotation(angle * axis / np.linalg.norm(axis)), rng.normal(size=3))


def shifted(distance: float) -> Transform:
    return Transform(np.eye(3), distance * np.array([0.6, 0.0, 0.8]))


@dataclasses.dataclass(frozen=True)
class Case:
    model: Callable[[Random], Patches] = box
    sd_slide: float = 0.05
    truth: Callable[[Random], Transform] = random_pose
    origin: float = 0.0


CASES = {
    "3 planes": Case(),
    "3 planes, slide 0.3 m": Case(sd_slide=0.3),
    "3 planes, slide 1 m": Case(sd_slide=1.0),
    "20 planes": Case(twenty_planes),
    "20 planes, slide 0.3 m": Case(twenty_planes, 0.3),
    "3 planes, turned 179 to 180°": Case(truth=half_turned),
    "plane and 2 holes": Case(lambda _: ARRANGEMENTS["plane and 2 perpendicular holes"].model),
    "2 planes, 2 cylinders": Case(lambda rng: random_patches([PLANE, CYLINDER] * 2, rng)),
    "scene 5e6 m from its origin": Case(truth=lambda rng: shifted(5e6) @ random_pose(rng)),
    "model origin 10 m away": Case(origin=10.0),
    "model origin 100 m away": Case(origin=100.0),
    "model origin 1000 m away": Case(origin=1000.0),
}


def simulated_coverage(trials: int) -> None:
    for seed, (name, case) in enumerate(CASES.items()):
        rng, squares, warned = np.random.default_rng(seed), [], 0
        for _ in range(trials):
            truth = case.truth(rng) @ shifted(-case.origin)
            model = case.model(rng).transformed(shifted(case.origin))
            estimate = estimate_pose(observe(model, truth, rng, case.sd_slide))
            square = squared_mahalanobis(pose_error(estimate, truth), estimate.covariance)
            squares.append(math.inf if estimate.reason else float(square))
            warned += FAR_ORIGIN in estimate.warnings
        inside = float(np.mean(np.array(squares) <= chi_square_quantile(0.95, 6)))
        if case.origin > 10:
            figure(f"warned, {name}", f"{warned / trials:.1%}", "all", warned > 0.99 * trials)
        else:
            measured = f"{inside:.1%} (median NEES {np.median(squares):.2f}, warned {warned})"
            figure(f"coverage, {name}", measured, "92 to 98%", 0.92 <= inside <= 0.98)


def free_motions(trials: int) -> None:
    for noisy in (False, True):
        shares = {}
        for seed, (name, row) in enumerate(ARRANGEMENTS.items()):
            rng, right = np.random.default_rng(seed), 0
            for _ in range(trials):
                pairings = observe(row.model, random_pose(rng), rng)
                if noisy:
                    model = jittered(row.model, rng, 0.0, SD_DIRECTION)
                    pairings = dataclasses.replace(pairings, model=model)
                found = estimate_pose(pairings)
                counts = (found.free_translations, found.free_rotations, len(found.rivals))
                expected = (row.free_translations, row.free_rotations, row.rivals)
                right += not found.reason and counts == expected
            shares[name] = right / trials
        worst = sorted(shares, key=shares.__getitem__)[:3]
        figure(
            f"free motions and rivals, {'noisy' if noisy else 'exact'} model, worst rows",
            ", ".join(f"{name} {shares[name]:.1%}" for name in worst),
            "98%",
            min(shares.values()) >= 0.98,
        )


def wrong_pairings(trials: int) -> None:
    for wrong in (10, 14, 16, 20):
        rng, right, misled = np.random.default_rng(wrong), 0, 0
        for _ in range(trials):
            truth, model = random_pose(rng), random_patches(MIXED, rng)
            estimate = estimate_pose(mispaired(observe(model, truth, rng), wrong, rng)[0])
            shift, turn = np.linalg.norm(pose_error(estimate, truth).reshape(2, 3), axis=1)
            near = shift < 0.02 and turn < math.radians(2)
            right += near and not estimate.reason
            misled += not near and not estimate.reason
        measured = f"{right / trials:.1%} within 20 mm and 2°, {misled / trials:.1%} another pose"
        target = "98%" if wrong == 14 else ""
        met = wrong != 14 or right >= 0.98 * trials
        figure(f"{wrong} of 20 mixed pairings wrong", measured, target, met)


def real_scores(table: str, parameters: PoseParameters) -> dict[str, float]:
    """Return the counts of `score_poses`, summed over the three series."""
    totals: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as scratch:
        for folder in (shared_data() / "pose" / name for name in SERIES):
            views = read_pairings(folder / table)
            poses = Path(scratch) / "poses.csv"
            write_poses(
                poses, ((v.stamp, v.object, estimate_pose(v.pairings, parameters)) for v in views)
            )
            scores: dict[str, Any] = score_poses(
                poses, folder / "truth.csv", folder / "pairings.csv"
            )
            for key in ("passed", "free_counts_right"):
                totals[key] = totals.get(key, 0) + scores[key]
            inside = round(scores["coverage"] * scores["answered"])
            totals["inside"] = totals.get("inside", 0) + inside
    return totals


def real_poses() -> None:
    right = real_scores("pairings.csv", PoseParameters())
    wrong = real_scores("pairings_wrong30.csv", PoseParameters())
    floored = real_scores("pairings.csv", PoseParameters(floor_position=0.01, floor_rotation=0.01))
    for name, count, least in (
        ("pass", right["passed"], 65),
        ("pass with 30% wrong pairings", wrong["passed"], 64),
        ("have the right free counts", right["free_counts_right"], 64),
    ):
        figure(f"real poses that {name}", f"{count:.0f} of 65", str(least), count >= least)
    share = floored["inside"] / 65
    measured = f"{share:.1%} (without: {right['inside'] / 65:.1%})"
    figure("real coverage, floor 0.01 m and 0.01 rad", measured, "85 to 99%", 0.85 <= share <= 0.99)


def run() -> None:
    simulated_coverage(1000)
    free_motions(200)
    wrong_pairings(300)
    real_poses()
