"""`PoseEstimate` and its parts, to and from the estimator's results."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import chi_square_quantile
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.patches import HAS_POINT, PLANE, Patches
from fusion_nodes.pose.core.prediction import Prediction
from fusion_nodes.pose.core.result import FAILED, FreeMotion, PoseEstimate
from fusion_nodes.pose.io.pairing_messages import patches_to_messages
from fusion_nodes.ros.common import (
    POSE,
    Factory,
    Message,
    floats,
    header_message,
    point_message,
    pose_message,
    stamp_from_time,
    transform_from_parts,
    vector_message,
    xyz,
)
from fusion_nodes.sensors.lens import Lens

ESTIMATE = "fusion_nodes/msg/PoseEstimate"

_LEAST_PIXEL_VARIANCE = 0.25


@dataclass(frozen=True, eq=False)
class SearchCamera:
    """A camera in whose image the search regions are wanted."""

    frame: str
    lens: Lens
    camera_from_scene: Transform

    def regions(self, patches: Patches) -> list[tuple[Array, Array] | None]:
        """Return each patch's pixel and (2, 2) covariance, or None if it cannot be in the image."""
        seen = patches.transformed(self.camera_from_scene)
        ahead = HAS_POINT[seen.kinds] & (seen.points[:, 2] > 1e-6)
        depths = np.where(ahead, seen.points[:, 2], 1.0)
        normalised = seen.points[:, :2] / depths[:, None]
        ahead &= (normalised**2).sum(axis=1) <= self.lens.max_radius**2
        normalised[~ahead] = 0.0
        pixels, slopes = self.lens.project(normalised)
        perspective = np.dstack([np.tile(np.eye(2), (len(seen), 1, 1)), -normalised])
        jacobians = slopes @ perspective / depths[:, None, None]
        covariances = jacobians @ seen.covariances[:, :3, :3] @ jacobians.swapaxes(1, 2)
        variances = np.einsum("nii->ni", covariances)
        variances += _LEAST_PIXEL_VARIANCE + 1e-9 * variances

        reach = np.sqrt(chi_square_quantile(0.95, 2) * variances)
        overlaps = ((pixels + reach >= 0) & (pixels - reach <= self.lens.size)).all(axis=1)
        rays = seen.points / np.maximum(np.linalg.norm(seen.points, axis=1, keepdims=True), 1e-9)
        margin = 2 * np.sqrt(
            np.einsum("ni,nij,nj->n", rays, seen.covariances[:, 3:, 3:], rays).clip(0)
        )
        back_facing = (seen.kinds == PLANE) & ((rays * seen.directions).sum(axis=1) > margin)
        visible = ahead & overlaps & ~back_facing
        return [
            (p, c) if ok else None for p, c, ok in zip(pixels, covariances, visible, strict=True)
        ]


def _with_covariance(factory: Factory, pose: Transform, covariance: Array) -> Message:
    return factory("geometry_msgs/msg/PoseWithCovariance")(
        pose=pose_message(factory, pose), covariance=floats(covariance)
    )


def pose_to_message(
    factory: Factory, stamp: int, frame: str, pose: Transform, covariance: Array
) -> Message:
    """Return a `PoseWithCovarianceStamped`."""
    header = header_message(factory, stamp, frame)
    return factory(POSE)(header=header, pose=_with_covariance(factory, pose, covariance))


def _motions_to_messages(factory: Factory, motions: Sequence[FreeMotion]) -> list[Message]:
    return [
        factory("fusion_nodes/msg/FreeMotion")(
            kind=int(motion.kind),
            point=point_message(factory, motion.point),
            direction=vector_message(factory, motion.direction),
            pitch=float(motion.pitch),
        )
        for motion in motions
    ]


def predictions_to_messages(
    factory: Factory, prediction: Prediction, camera: SearchCamera | None = None
) -> list[Message]:
    patches = prediction.patches
    if not len(patches):
        return []
    blob = factory("fusion_nodes/msg/PixelBlob")
    regions = camera.regions(patches) if camera else [None] * len(patches)
    rows = zip(
        patches_to_messages(factory, patches), floats(prediction.gains), regions, strict=True
    )
    return [
        factory("fusion_nodes/msg/PredictedFeature")(
            patch=patch,
            gain=gain,
            camera=camera.frame if camera else "",
            pixel=[]
            if region is None
            else [
                blob(
                    u=float(region[0][0]),
                    v=float(region[0][1]),
                    covariance=floats((region[1] + region[1].T) / 2),
                    id=patch.id,
                )
            ],
        )
        for patch, gain, region in rows
    ]


def estimate_to_message(
    factory: Factory,
    stamp: int,
    frame: str,
    name: str,
    estimate: PoseEstimate,
    predicted: Sequence[Message] = (),
) -> Message:
    return factory(ESTIMATE)(
        header=header_message(factory, stamp, frame),
        object=name,
        status=estimate.status,
        reason=estimate.reason,
        warnings=list(estimate.warnings),
        pose=_with_covariance(factory, estimate.pose, estimate.covariance),
        centre=point_message(factory, estimate.centre),
        information=floats(estimate.information),
        free_motions=_motions_to_messages(factory, estimate.free_motions),
        symmetry_axes=_motions_to_messages(factory, estimate.symmetry_axes),
        rivals=[pose_message(factory, pose) for pose in estimate.rivals],
        symmetric_poses=[pose_message(factory, pose) for pose in estimate.symmetric_poses],
        verdicts=estimate.verdicts.tolist(),
        predicted=list(predicted),
    )


def estimate_from_message(message: Message) -> tuple[int, str, PoseEstimate]:
    """Return the stamp, the object and those fields of the estimate that a message holds."""

    def pose(each: Message) -> Transform:
        return transform_from_parts(each.position, each.orientation)

    def motion(each: Message) -> FreeMotion:
        return FreeMotion(int(each.kind), xyz(each.point), xyz(each.direction), each.pitch)

    stamp, warnings = stamp_from_time(message.header.stamp), tuple(message.warnings)
    verdicts = np.array(list(message.verdicts), dtype=int)
    if message.status == FAILED:
        return stamp, message.object, PoseEstimate(verdicts, message.reason or "failed", warnings)
    estimate = PoseEstimate(
        verdicts,
        warnings=warnings,
        pose=pose(message.pose.pose),
        covariance=np.array(message.pose.covariance, dtype=float).reshape(6, 6),
        centre=xyz(message.centre),
        information=np.array(message.information, dtype=float).reshape(6, 6),
        free_motions=tuple(map(motion, message.free_motions)),
        symmetry_axes=tuple(map(motion, message.symmetry_axes)),
        rivals=tuple(map(pose, message.rivals)),
        symmetric_poses=tuple(map(pose, message.symmetric_poses)),
    )
    return stamp, message.object, estimate
