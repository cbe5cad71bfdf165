"""The pose estimator's accuracy: simulated coverage, free motions, wrong pairings, real poses."""

import dataclasses
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import figure, shared_data
from fusion_nodes.geometry.gaussians import chi_square_quantile, squared_mahalanobis
from fusion_nodes.geometry.rotations import exp_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose import (
    CYLINDER,
    PLANE,
    POINT,
    Patches,
    PoseEstimate,
    PoseParameters,
    PoseTracker,
    View,
    estimate_pose,
)
from fusion_nodes.pose.io.pairing_table import read_pairings
from fusion_nodes.pose.io.pose_table import read_poses, write_poses
from fusion_nodes.pose.scores import score_poses
from fusion_nodes.pose.simulation.pairings import (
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
HARD_INPUTS = (
    *("understated-noise", "rival-pose", "free-turn", "far-origin"),
    *("gather-shared-error", "gather-hidden-move"),
)
INDEPENDENT = PoseParameters(floor_position=0.0, floor_rotation=0.0)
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
        rng, squares, tracker = np.random.default_rng(seed), [], PoseTracker(INDEPENDENT)
        for _ in range(trials):
            truth = case.truth(rng) @ shifted(-case.origin)
            model = case.model(rng).transformed(shifted(case.origin))
            estimate = tracker.update([View(0, "", observe(model, truth, rng, case.sd_slide))])
            square = squared_mahalanobis(pose_error(estimate, truth), estimate.covariance)
            squares.append(math.inf if estimate.reason else float(square))
        inside = float(np.mean(np.array(squares) <= chi_square_quantile(0.95, 6)))
        measured = f"{inside:.1%} (median NEES {np.median(squares):.2f})"
        figure(f"coverage, {name}", measured, "92 to 99%", 0.92 <= inside <= 0.99)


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
        bound = "98%" if wrong == 14 else ""
        met = wrong != 14 or right >= 0.98 * trials
        figure(f"{wrong} of 20 mixed pairings wrong", measured, bound, met)


def scored(
    folder: Path, table: str, parameters: PoseParameters
) -> tuple[dict[str, Any], list[tuple[View, PoseEstimate]]]:
    """Return a table's scores by `evaluate --pairings`, and its estimates."""
    tracker = PoseTracker(parameters)
    found = [(view, tracker.update([view])) for view in read_pairings(folder / table)]
    with tempfile.TemporaryDirectory() as scratch:
        poses = Path(scratch) / "poses.csv"
        write_poses(poses, ((view.stamp, view.object, each) for view, each in found))
        return score_poses(poses, folder / "truth.csv", folder / "pairings.csv"), found


def real_poses() -> None:
    folders = [shared_data() / "pose" / name for name in SERIES]
    right, wrong, independent = (
        [scored(folder, table, parameters) for folder in folders]
        for table, parameters in (
            ("pairings.csv", PoseParameters()),
            ("pairings_wrong30.csv", PoseParameters()),
            ("pairings.csv", INDEPENDENT),
        )
    )
    for name, runs, key, least in (
        ("pass", right, "passed", 65),
        ("pass with 30% wrong pairings", wrong, "passed", 64),
        ("have the right free counts", right, "free_counts_right", 64),
    ):
        count = sum(scores[key] for scores, _ in runs)
        figure(f"real poses that {name}", f"{count} of 65", str(least), count >= least)
    for name, runs in (("", right), (", 30% wrong", wrong), (", both floors 0", independent)):
        inside = [round(scores["coverage"] * scores["answered"]) for scores, _ in runs]
        measured = f"{sum(inside) / 65:.1%} {dict(zip(SERIES, inside, strict=True))}"
        met = runs is independent or sum(inside) >= 0.9 * 65
        figure(f"real coverage{name}", measured, "" if runs is independent else "90%", met)
    covariances = np.array([each.fixed_covariance for _, found in right for _, each in found])
    shift, turn = (
        float(np.median(np.linalg.eigvalsh(block)[:, -1]) ** 0.5)
        for block in (covariances[:, :3, :3], covariances[:, 3:, 3:])
    )
    measured = f"{math.degrees(turn):.2f}°, {1000 * shift:.0f} mm"
    figure("real median sd, widest fixed axis", measured, "1°", math.degrees(turn) < 1)


def hard_inputs() -> None:
    for name in HARD_INPUTS:
        folder = shared_data().parent / "faults" / name
        truths = read_poses(folder / "truth.csv")
        found = scored(folder, "pairings.csv", PoseParameters(gather="gather" in name))[1]
        squares = [
            squared_mahalanobis(
                pose_error(each, truths[view.stamp, view.object].scene_from_model), each.covariance
            )
            for view, each in found
            if not each.reason
        ]
        inside = np.count_nonzero(np.less(squares, chi_square_quantile(0.95, 6))) / len(truths)
        figure(f"coverage, {name}", f"{inside:.0%}", "90%", inside >= 0.9)


def run() -> None:
    simulated_coverage(1000)
    free_motions(200)
    wrong_pairings(300)
    real_poses()
    hard_inputs()
