"""A tag's pose from its four corners, beside OpenCV's `solvePnP`."""

import time

import cv2
import numpy as np

from benchmarks.harness import figure
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import chi_square_quantile, squared_mahalanobis
from fusion_nodes.pose import PoseParameters, estimate_pose
from fusion_nodes.pose.core.model import tag_corners
from fusion_nodes.pose.core.result import FIXED
from fusion_nodes.pose.simulation.pairings import pose_error
from fusion_nodes.pose.simulation.tags import LENS, paired, photograph, random_tag_pose

TAG = tag_corners(0.12)
METHODS = ("IPPE_SQUARE", "SQPNP", "ITERATIVE", "IPPE_SQUARE, refined")
SCENES = {
    "0.5 to 2.5 m, tilted up to 57°": ((0.5, 2.5), 1.0),
    "0.5 to 2.5 m, tilted up to 10°": ((0.5, 2.5), 0.175),
    "0.4 to 1 m, tilted up to 20°": ((0.4, 1.0), 0.35),
}


def opencv_position(pixels: Array, method: str) -> Array:
    name, _, refined = method.partition(", ")
    # IPPE_SQUARE wants the corners clockwise from the top left.
    given = TAG.points[::-1].copy(), pixels[::-1].copy(), LENS.matrix, np.array(LENS.distortion)
    _, turn, shift = cv2.solvePnP(*given, flags=getattr(cv2, f"SOLVEPNP_{name}"))
    return np.ravel(cv2.solvePnPRefineLM(*given, turn, shift)[1] if refined else shift)


def scene(name: str, trials: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    truths = [random_tag_pose(rng, *SCENES[name]) for _ in range(trials)]
    images = [photograph(truth.apply(TAG.points), rng) for truth in truths]
    for floors, parameters in (
        ("both floors 0", PoseParameters(floor_position=0.0, floor_rotation=0.0)),
        ("defaults", PoseParameters()),
    ):
        start = time.process_time()
        found = [estimate_pose(paired(TAG, pixels), parameters) for pixels in images]
        cost = (time.process_time() - start) / trials
        pairs = [(e, truth) for e, truth in zip(found, truths, strict=True) if not e.reason]
        errors = np.array([pose_error(*pair) for pair in pairs])
        squares = squared_mahalanobis(errors, np.array([e.covariance for e, _ in pairs]))
        inside = squares <= chi_square_quantile(0.95, 6)
        fixed = np.array([e.status == FIXED for e, _ in pairs])
        measured = f"{inside.mean():.1%}; of those without a rival {inside[fixed].mean():.1%}"
        figure(f"{name}: inside, {floors}", measured, "90%", inside.mean() >= 0.9)

    answered = len(pairs) / trials
    measured = f"{answered:.1%}, without a rival {fixed.mean():.1%}; {1000 * cost:.1f} ms each"
    figure(f"{name}: answered", measured, "98%", answered >= 0.98)
    behind = sum(p.translation[2] <= 0 for e, _ in pairs for p in (e.pose, *e.rivals))
    figure(f"{name}: behind the camera", str(behind), "0", not behind)
    turns = np.degrees(np.linalg.norm(errors[fixed, 3:], axis=1))
    measured = f"median {np.median(turns):.1f}°, 99% within {np.quantile(turns, 0.99):.1f}°"
    figure(f"{name}: turn's error without a rival", measured)
    ours = np.median(np.linalg.norm(errors[:, :3], axis=1))
    places = np.array([truth.translation for truth in truths])
    best, method = min(
        (np.median(np.linalg.norm([opencv_position(p, m) for p in images] - places, axis=1)), m)
        for m in METHODS
    )
    measured = f"{1000 * ours:.2f} mm; {method} {1000 * best:.2f} mm; ratio {ours / best:.3f}"
    figure(f"{name}: median position error", measured, "1.05", ours <= 1.05 * best)


def run() -> None:
    for seed, name in enumerate(SCENES):
        scene(name, 1000, seed)
