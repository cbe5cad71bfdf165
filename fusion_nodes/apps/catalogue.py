"""The pipelines by node name, each imported only when it is wanted."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fusion_nodes.ros.pipeline import Pipeline

_MODULES = {
    "track_fuser": "tracks.pipeline",
    "av_localiser": "audiovisual.pipeline",
    "pose_estimator": "pose.pipeline",
    "delay_extractor": "audiovisual.front_ends.delay_extractor",
    "blob_extractor": "audiovisual.front_ends.blob_extractor",
    "patch_matcher": "pose.matcher.pipeline",
}
NODES = tuple(_MODULES)
ESTIMATORS, FRONT_ENDS = NODES[:3], NODES[3:]


def pipeline_class(node: str) -> "type[Pipeline]":
    """Return `TrackFuserPipeline` for `track_fuser`, and so on."""
    module = importlib.import_module(f"fusion_nodes.{_MODULES[node]}")
    found: type[Pipeline] = getattr(module, node.title().replace("_", "") + "Pipeline")
    return found
