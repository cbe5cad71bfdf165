"""The pose estimator against GTSAM, from the same arrays of plane pairings to pose and covariance.

GTSAM is set up in its fastest way: an attitude factor and a lever-arm position factor, weighted
along the normal, give our own residuals with the pose as the only variable. It gets a closed-form
start, whose time counts.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.harness import Unavailable, compare, timed
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import log_rotation, nearest_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose import PLANE, Pairings, Patches, estimate_pose
from fusion_nodes.pose.simulation.pairings import (
    SD_DIRECTION,
    SD_POSITION,
    faces,
    mispaired,
    observe,
    random_pose,
)

CONTESTS = ((20, 0, 300, 1), (200, 0, 100, 3), (2000, 0, 30, 8), (20, 10, 100, 2))
"""Pairings, how many are wrong, problems, and the bound on how many times as fast we are."""


@dataclass(frozen=True)
class Problem:
    model_points: Array
    model_normals: Array
    scene_points: Array
    scene_normals: Array
    truth: Transform


def problem_of(count: int, wrong: int, rng: np.random.Generator) -> Problem:
    truth = random_pose(rng)
    pairings = observe(faces(*rng.normal(size=(count, 3))), truth, rng)
    pairings = mispaired(pairings, wrong, rng)[0]
    model, scene = pairings.model, pairings.scene
    return Problem(model.points, model.directions, scene.points, scene.directions, truth)


def ours(problem: Problem) -> Transform:
    model = Patches.of(PLANE, problem.model_points, problem.model_normals)
    scene = Patches.of(
        PLANE,
        problem.scene_points,
        problem.scene_normals,
        sd_position=SD_POSITION,
        sd_direction=SD_DIRECTION,
    )
    return estimate_pose(Pairings.of(model, scene)).pose


def closed_form_start(gtsam: Any, problem: Problem, middle: Array) -> Any:
    """Return values that hold `model_from_scene`, for a scene whose origin is at `middle`."""
    model_offsets = (problem.model_normals * problem.model_points).sum(axis=1)
    scene_offsets = (problem.scene_normals * (problem.scene_points - middle)).sum(axis=1)
    rotation = nearest_rotation(problem.scene_normals.T @ problem.model_normals)
    shift = np.linalg.lstsq(problem.scene_normals, scene_offsets - model_offsets, rcond=None)[0]
    start = gtsam.Values()
    start.insert(0, gtsam.Pose3(gtsam.Rot3(rotation), shift).inverse())
    return start


def pose_factors(gtsam: Any, problem: Problem, middle: Array) -> Any:
    attitude = getattr(gtsam, "AttitudeFactorPose3", None) or gtsam.Pose3AttitudeFactor
    tilt = gtsam.noiseModel.Isotropic.Sigma(2, SD_DIRECTION)
    normals = problem.model_normals
    weights = (normals[:, :, None] * normals[:, None] + 1e-9 * np.eye(3)) / SD_POSITION**2
    graph = gtsam.NonlinearFactorGraph()
    rows = (problem.model_points, normals, problem.scene_points - middle, problem.scene_normals)
    for point, normal, seen_point, seen_normal, weight in zip(*rows, weights, strict=True):
        offset = gtsam.noiseModel.Gaussian.Information(weight, False)
        graph.add(gtsam.GPSFactorArm(0, point, seen_point, offset))
        graph.add(attitude(0, gtsam.Unit3(normal), tilt, gtsam.Unit3(seen_normal)))
    return graph


def with_gtsam(gtsam: Any, robust: bool, problem: Problem) -> Transform:
    # A plane's offset is measured at the frame's origin, so move that to the patches.
    middle = problem.scene_points.mean(axis=0)
    start = closed_form_start(gtsam, problem, middle)
    graph = pose_factors(gtsam, problem, middle)
    if robust:
        result = gtsam.GncLMOptimizer(graph, start, gtsam.GncLMParams()).optimize()
    else:
        result = gtsam.GaussNewtonOptimizer(graph, start).optimize()
        gtsam.Marginals(graph, result).marginalCovariance(0)
    pose = result.atPose3(0).inverse()
    return Transform(pose.rotation().matrix(), pose.translation() + middle)


def errors_of(poses: list[Transform], problems: list[Problem]) -> Array:
    """Return how far each pose misplaces a point of the patches, 0.1 m out, in millimetres."""
    pairs = zip(poses, (problem.truth for problem in problems), strict=True)
    return 1000 * np.array(
        [
            math.hypot(
                *(a.translation - b.translation), *0.1 * log_rotation(a.rotation @ b.rotation.T)
            )
            for a, b in pairs
        ]
    )


def measured(
    solvers: list[Callable[[Problem], Transform]], problems: list[Problem]
) -> list[tuple[list[float], float]]:
    """Return each solver's durations and median error. They take turns, to share any load."""
    durations: list[list[float]] = [[] for _ in solvers]
    poses: list[list[Transform]] = [[] for _ in solvers]
    for first in range(0, len(problems), 10):
        for solver, own_durations, own_poses in zip(solvers, durations, poses, strict=True):
            solver(problems[first])
            times, results = timed(solver, problems[first : first + 10])
            own_durations += times
            own_poses += results
    errors = [float(np.median(errors_of(each, problems))) for each in poses]
    return list(zip(durations, errors, strict=True))


def run() -> None:
    try:
        import gtsam
    except ImportError as absent:
        raise Unavailable("gtsam is not installed") from absent

    rng = np.random.default_rng(0)
    for count, wrong, trials, bound in CONTESTS:
        problems = [problem_of(count, wrong, rng) for _ in range(trials)]
        peer_solver = functools.partial(with_gtsam, gtsam, wrong > 0)
        (our_times, our_error), (times, error) = measured([ours, peer_solver], problems)
        peer = f"{wrong} of them wrong, against GTSAM's GNC" if wrong else "against GTSAM"
        compare(f"pose from {count} pairings, {peer}", our_times, times, bound, (our_error, error))
