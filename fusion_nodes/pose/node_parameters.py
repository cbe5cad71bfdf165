"""The pose estimator's parameters that concern frames, topics and tags."""

from dataclasses import dataclass

from fusion_nodes.parameters import parameter
from fusion_nodes.pose.core.model import MAX_TAG_SIZE


@dataclass(frozen=True)
class PoseNodeParameters:
    model: str = parameter(
        "", "Model file (YAML). Empty: each pairing carries its own model patch."
    )
    fixed_frame: str = parameter(
        "", "Frame of the estimates, in which evidence gathers. Empty: that of the pairings."
    )
    pose_object: str = parameter(
        "",
        "The object on ~/pose, while it has no rival. Empty: the first one that gives a pose.",
    )
    dock_object: str = parameter(
        "",
        "Publish this object on detected_dock_pose, while it is fixed and has no rival. Empty: "
        "none.",
    )
    publish_tf: bool = parameter(
        False, "Publish each object on /tf, unless it has a rival or a free motion."
    )
    tf_when_free: bool = parameter(False, "Publish on /tf even while a motion is free.")
    tf_prefix: str = parameter("", "Put before an object's name to make the name of its frame.")
    robot_frame: str = parameter(
        "",
        "Publish this frame's pose in map_frame on ~/robot_pose, from each model that has a "
        "place. Empty: do not.",
    )
    map_frame: str = parameter("map", "The frame that the models' places are given in.")
    tag_size: float = parameter(
        0.0,
        "Edge between the corners of each tag that no model names; it becomes the object tag_ID. "
        "0: ignore such tags. Any tags are read from tags.topic, by default detections.",
        unit="m",
        minimum=0,
        maximum=MAX_TAG_SIZE,
    )
    tags_rectified: bool = parameter(
        True, "Tags were found in the rectified image, as apriltag_ros expects. Else: the raw one."
    )
    camera_info_topic: str = parameter(
        "",
        "CameraInfo of the tags' image, and of that in which to give the search regions. Empty: "
        "camera_info if there are tags, else none.",
    )
    max_predictions: int = parameter(
        10, "How many unmatched model patches get a search region.", minimum=0, maximum=2000
    )
