"""The launch files, under the real `ros2 launch`."""

import shutil
import signal
import subprocess

import pytest

from fusion_nodes.resources import share
from fusion_nodes.ros.common import MARKERS
from test.apps.live.raw_sensors import IMAGE_TOPICS, scan_part, show_and_tell
from test.apps.live.scenes import PART, ROOM, SCENES, START, TRAFFIC, cars
from test.apps.live.test_faces import show_a_face
from test.support import foreign_bags

pytest.importorskip("launch_ros", reason="launch_ros has no wheel; source a ROS 2 to try launch")
if not shutil.which("ros2"):
    pytest.skip("the ros2 command is missing", allow_module_level=True)


def command(name, **arguments):
    words = [f"{key}:={value}" for key, value in arguments.items()]
    return ["ros2", "launch", "fusion_nodes", f"{name}.launch.py", *words]


def assert_ends_cleanly(launch, processes):
    assert launch.signal(signal.SIGINT) == 0
    assert launch.log.count("process has finished cleanly") == processes, launch.log


@pytest.mark.parametrize("name", [*SCENES, "demo"])
def test_common_arguments_are_listed(network, name):
    listed = subprocess.check_output([*command(name), "--show-args"], text=True)
    for argument in ("params_file", "namespace", "use_sim_time", "rviz", "bag"):
        assert f"'{argument}':" in listed


def test_track_fuser_with_a_file_a_namespace_and_topics(network):
    output = network.listen("/car/track_fuser/tracks", TRAFFIC.type)
    arguments = {"namespace": "car", "use_sim_time": "true", "sensor_a_topic": "/lidar/objects"}
    arguments |= {"params_file": share("config/track_fuser.yaml"), "topics": "sensor_b=on"}
    launch = network.run(command("track_fuser", **arguments), "car/track_fuser")
    for topic in ("/lidar/objects", "/car/on"):
        network.publish(topic, cars(START, (1.0, 2.0)))
    network.wait(lambda: output)
    assert len(output[0].tracks[0].sources) == 2
    network.wait(lambda: "use_sim_time is set" in launch.log, "the want of a clock")
    assert_ends_cleanly(launch, 1)


def test_transforms_move_into_the_namespace_on_request(network):
    network.run(command("track_fuser", namespace="r1", namespace_tf="true"), "r1/track_fuser")
    count = network.node.count_subscribers
    network.wait(lambda: count("/r1/tf") and count("/r1/tf_static"), "its own transforms")
    assert not count("/tf")


def test_av_localiser_with_its_front_ends(network, tmp_path):
    pytest.importorskip("audio_common_msgs.msg")
    output = ROOM.listen(network)
    arguments = {"blob_extractor": "true", "delay_extractor": "true", "audio_topic": "/mic/audio"}
    arguments["image_topics"] = ",".join(map("=".join, IMAGE_TOPICS.items()))
    arguments["rig"] = shutil.copy(share("config/rigs/room.yaml"), tmp_path)
    launch = network.run(command("av_localiser", **arguments), "av_localiser")
    show_and_tell(network, output, tmp_path)
    assert_ends_cleanly(launch, 3)


def test_head(network, shared_data):
    pytest.importorskip("audio_common_msgs.msg")
    output, model = ROOM.listen(network), shared_data / "talkers" / "yunet_n_dynamic.onnx"
    arguments = {"rig": share("config/rigs/head.yaml"), "face_model": model}
    launch = network.run(command("head", **arguments), "av_localiser")
    show_a_face(network, output, shared_data)
    assert_ends_cleanly(launch, 3)


def test_pose_estimator_with_its_front_end(network, tmp_path):
    output, model = PART.listen(network), foreign_bags.write_part_stl(tmp_path / "part.stl")
    arguments = {"patch_matcher": "true", "model": model, "pairings_topic": "/matched"}
    arguments["points_topic"] = "/camera/depth/points"
    launch = network.run(command("pose_estimator", **arguments), "pose_estimator")
    scan_part(network, output, tmp_path)
    assert_ends_cleanly(launch, 2)


@pytest.mark.parametrize("use_sim_time", ["false", "true"])
def test_demo(network, use_sim_time):
    outputs = {s: network.listen(f"/show{s.topic}", s.type) for s in SCENES.values()}
    markers = [network.listen(f"/show/{name}/markers", MARKERS, raw=True) for name in SCENES]
    arguments = {"namespace": "show", "rviz": "false", "use_sim_time": use_sim_time}
    launch = network.run(command("demo", topics="left=/eye", **arguments), "show/av_localiser")
    network.wait(
        lambda: all(any(map(s.has_estimate, outputs[s])) for s in outputs) and all(markers)
    )
    network.wait(lambda: launch.received("left") and network.node.count_publishers("/eye"))
    assert_ends_cleanly(launch, 4)


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        ("track_fuser: {ros__parameters: {max_delay: 0.5}}", "no parameters for /car/track_fuser"),
        ("/**: {ros__parameters: {max_delay: -1.0}}", "must be at least 0"),
    ],
)
def test_bad_parameter_file_ends_the_launch(network, tmp_path, contents, words):
    (tmp_path / "bad.yaml").write_text(contents)
    arguments = {"namespace": "car", "params_file": tmp_path / "bad.yaml"}
    launch = network.run(command("track_fuser", **arguments), "car/track_fuser", wait=False)
    launch.signal()
    assert words in launch.log
