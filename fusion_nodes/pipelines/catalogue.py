"""The pipelines by node name, each imported only when it is wanted."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fusion_nodes.pipelines.base import Pipeline

FRONT_ENDS = ("delay_extractor", "blob_extractor", "patch_matcher")
ESTIMATORS = ("track_fuser", "av_localiser", "pose_estimator")
NODES = (*ESTIMATORS, *FRONT_ENDS)


def pipeline_class(node: str) -> "type[Pipeline]":
    """Return `TrackFuserPipeline` for `track_fuser`, and so on."""
    module = importlib.import_module(f"fusion_nodes.pipelines.{node}")
    found: type[Pipeline] = getattr(module, node.title().replace("_", "") + "Pipeline")
    return found
