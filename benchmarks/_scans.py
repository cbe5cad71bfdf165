"""The real cloud pairs and the simulated scans that the matcher is measured on."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import harness
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.rotations import log_rotation
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.estimator import estimate_pose
from fusion_nodes.pose.core.patches import Pairings
from fusion_nodes.pose.core.result import PoseEstimate
from fusion_nodes.pose.io.clouds.reading import read_shape
from fusion_nodes.pose.io.pose_table import PoseRow, read_poses
from fusion_nodes.pose.matcher.matcher import Matcher
from fusion_nodes.pose.matcher.parameters import MatcherParameters
from fusion_nodes.pose.matcher.surfaces.shapes import Cloud, Mesh
from fusion_nodes.pose.matcher.template import make_template
from fusion_nodes.pose.scores import PoseError, ScoredPatches, error_at_patches, read_scored_patches


@dataclass(frozen=True)
class RealPair:
    name: str
    model: Array
    scene: Array
    truth: PoseRow
    patches: ScoredPatches

    @classmethod
    def read(cls, folder: Path, scene: str = "scene.ply") -> "RealPair":
        clouds = [read_shape(folder / name) for name in ("model.ply", scene)]
        points = [cloud.points for cloud in clouds if isinstance(cloud, Cloud)]
        (truth,) = read_poses(folder / "truth.csv").values()
        (patches,) = read_scored_patches(folder / "pairings.csv").values()
        return cls(folder.name, points[0], points[1], truth, patches)

    @property
    def kind(self) -> str:
        return self.name.split("_")[0]

    def error(self, pose: Transform) -> PoseError:
        return error_at_patches(
            pose, self.truth.scene_from_model, self.patches, self.truth.free or (0, 0)
        )

    def passes(self, pose: Transform) -> bool:
        return self.error(pose).passes({"ycb": 0.01, "lidar": 0.1}.get(self.kind, 0.05))

    def accepted(self, estimate: PoseEstimate) -> Transform | None:
        """Return the pose that passes. Only on the near-symmetric YCB objects may it be a rival."""
        poses = [estimate.pose, *(estimate.rivals if self.kind == "ycb" else ())]
        return None if estimate.reason else next(filter(self.passes, poses), None)

    def estimate(self, crop_box: tuple[float, ...] = ()) -> PoseEstimate:
        """Go from the two arrays of points to a pose, as `pair-clouds` and `estimate-pose` do."""
        return best_estimate(matcher_of(Cloud.of(self.model), crop_box), self.scene)


def matcher_of(model: Cloud | Mesh, crop_box: tuple[float, ...] = ()) -> Matcher:
    return Matcher({"model": make_template(model)}, MatcherParameters(crop_box=crop_box))


def best_estimate(matcher: Matcher, points: Array) -> PoseEstimate:
    found = matcher.search(Cloud.of(points)).instances
    return estimate_pose(found[0].pairings if found else Pairings.empty())


def real_pairs(scene: str = "scene.ply") -> list[RealPair]:
    files = sorted((harness.shared_data() / "pose").glob(f"*/{scene}"))
    return [RealPair.read(path.parent, scene) for path in files]


def pose_error(pose: Transform, truth: Transform) -> tuple[float, float]:
    """Return millimetres and degrees."""
    angle = np.linalg.norm(log_rotation(pose.rotation @ truth.rotation.T))
    return 1000 * math.dist(pose.translation, truth.translation), math.degrees(angle)
