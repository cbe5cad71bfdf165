"""Other projects' types and raw sensors, through real processes that find each topic's type."""

import importlib.util
import os

import pytest

from fusion_nodes.ros.common import header_message
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.tracks.io.foreign_outputs import WRITERS
from fusion_nodes.tracks.io.messages import tracks_from_message
from test.apps.live.raw_sensors import (
    AUDIO_INFO,
    CAMERAS,
    IMAGE_TOPICS,
    finds_talker,
    play,
    scan_part,
    show_and_tell,
)
from test.apps.live.scenes import PART, ROOM, START, STILL_CLOCK, TRAFFIC, cars
from test.support import drives, foreign_bags

BOXES = "vision_msgs/msg/Detection3DArray"
OBJECTS = "autoware_perception_msgs/msg/TrackedObjects"
OLD_OBJECTS = "autoware_auto_perception_msgs/msg/TrackedObjects"


def require(*types):
    for type_name in types:
        pytest.importorskip(type_name.partition("/")[0] + ".msg")


def test_each_type_of_track_is_found_and_fused(network):
    radar = "radar_msgs/msg/RadarTracks"
    require(BOXES, OBJECTS, OLD_OBJECTS, radar)
    names = ["boxes", "objects", "old_objects", "radar"]
    output = network.listen("/track_fuser/objects", OBJECTS)
    fused = TRAFFIC.listen(network)
    node = network.start("track_fuser", {**STILL_CLOCK, "sensors": names, "objects_type": OBJECTS})
    header = header_message(plain_factory, START, "base_link")
    car = tracks_from_message(cars(START, (10.0, 5.0)))
    for name, type_name in zip(names, (BOXES, OBJECTS, OLD_OBJECTS), strict=False):
        network.publish(f"/{name}/tracks", WRITERS[type_name](plain_factory, header, car))
    echo = foreign_bags.new("radar_msgs/RadarTrack", position=foreign_bags.vector(10, 5, 0))
    network.publish("/radar/tracks", foreign_bags.new(radar, header=header, tracks=[echo]))
    network.wait(lambda: output and fused)
    (track,), (published,) = fused[0].tracks, output[0].objects
    assert sorted(source.sensor for source in track.sources) == names, node.log
    place = published.kinematics.pose_with_covariance.pose.position
    assert (place.x, place.y, published.shape.dimensions.x) == pytest.approx((10, 5, 4), abs=0.05)


def test_missing_package_is_named_and_the_other_sensor_goes_on(network):
    require(BOXES)
    home = os.path.dirname(importlib.util.find_spec("vision_msgs").submodule_search_locations[0])
    paths = os.environ["PYTHONPATH"].split(os.pathsep)
    if home not in paths or os.path.isdir(os.path.join(home, "rclpy")):
        pytest.skip("vision_msgs is installed with ROS 2 here, so it cannot be hidden")
    hidden = {"PYTHONPATH": os.pathsep.join(path for path in paths if path != home)}
    output, node = TRAFFIC.listen(network), network.start("track_fuser", **hidden)
    network.advertise("/sensor_b/tracks", BOXES, subscribers=0)
    network.wait(lambda: "-vision-msgs" in node.log, "the line that names the package")
    network.wait(lambda: "needs the package vision_msgs" in node.status("input sensor_b"))
    network.wait(lambda: output, meanwhile=TRAFFIC.stream(network, {"/sensor_b/tracks"}))

    writer = network.start("track_fuser", {"objects_type": BOXES}, name="w", wait=False, **hidden)
    assert writer.signal() == 2
    assert "needs the package vision_msgs" in writer.log


def test_detections_are_localised(network, tmp_path):
    require("vision_msgs/msg/Detection2DArray")
    parameters = {**STILL_CLOCK, **{f"{name}.labels": ["face"] for name in CAMERAS}}
    parameters |= {f"{name}.topic": f"/{name}/yolo/detections" for name in CAMERAS}
    output, _ = ROOM.listen(network), network.start("av_localiser", parameters)
    bag = foreign_bags.room_bag(tmp_path / "bag", duration=1.0)
    play(network, bag, [f"/{name}/yolo/detections" for name in CAMERAS])
    network.wait(lambda: finds_talker(output, CAMERAS), "the talker")


def test_jpeg_images_are_found_and_localised(network, tmp_path):
    names = ["left", "right"]
    parameters = {**STILL_CLOCK, "live_cameras": names, "rig_frame": "base_link", "rig": ""}
    parameters |= {f"{name}.topic": f"/{name}/image_raw/compressed" for name in names}
    output, _ = ROOM.listen(network), network.start("av_localiser", parameters)
    for topic, _, message in drives.two_cameras():
        network.publish(topic, message)
    network.wait(lambda: any(scene.estimates for scene in output), "the lamp")
    place = next(scene for scene in output if scene.estimates).estimates[0].position
    assert (place.x, place.y, place.z) == pytest.approx(drives.LAMP, abs=0.02)


def test_images_and_audio_go_through_their_front_ends(network, tmp_path):
    require("audio_common_msgs/msg/AudioData")
    output = ROOM.listen(network)
    network.start("av_localiser")
    images = {f"{name}.topic": topic for name, topic in IMAGE_TOPICS.items()}
    network.start("blob_extractor", {"cameras": CAMERAS, **images})
    network.start("delay_extractor", {"audio.topic": "/mic/audio", "audio.info_topic": AUDIO_INFO})
    show_and_tell(network, output, tmp_path)


def test_depth_images_go_through_the_patch_matcher(network, tmp_path):
    output = PART.listen(network)
    network.start("pose_estimator")
    model = str(foreign_bags.write_part_stl(tmp_path / "part.stl"))
    network.start("patch_matcher", {"model": model, "points.topic": "/camera/depth/image_rect"})
    scan_part(network, output, tmp_path, depth=True)
