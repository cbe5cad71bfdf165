"""The pose of a rigid object from pairings of model and scene patches."""

from fusion_nodes.pose.core.estimator import estimate_pose
from fusion_nodes.pose.core.model import Model, Symmetry
from fusion_nodes.pose.core.parameters import PoseParameters
from fusion_nodes.pose.core.patches import (
    CYLINDER,
    DIRECTION,
    LINE,
    PLANE,
    POINT,
    SPHERE,
    Pairings,
    Patches,
    View,
)
from fusion_nodes.pose.core.pixels import rays_of
from fusion_nodes.pose.core.prediction import predict_unmatched
from fusion_nodes.pose.core.result import FreeMotion, PoseEstimate
from fusion_nodes.pose.core.tracker import PoseTracker

__all__ = [
    "CYLINDER",
    "DIRECTION",
    "LINE",
    "PLANE",
    "POINT",
    "SPHERE",
    "FreeMotion",
    "Model",
    "Pairings",
    "Patches",
    "PoseEstimate",
    "PoseParameters",
    "PoseTracker",
    "Symmetry",
    "View",
    "estimate_pose",
    "predict_unmatched",
    "rays_of",
]
