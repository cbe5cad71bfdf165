"""The pose of a rigid object from pairings of model and scene patches."""

from fusion_nodes.pose.estimator import estimate_pose
from fusion_nodes.pose.model import Model, Symmetry
from fusion_nodes.pose.parameters import PoseParameters
from fusion_nodes.pose.patches import (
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
from fusion_nodes.pose.prediction import predict_unmatched
from fusion_nodes.pose.result import FreeMotion, PoseEstimate
from fusion_nodes.pose.tracker import PoseTracker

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
]
