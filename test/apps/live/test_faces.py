"""Images of a face go through the blob extractor to the localiser, as real processes."""

import time

import pytest

from fusion_nodes.resources import share
from fusion_nodes.ros.common import header_message
from fusion_nodes.ros.images import IMAGE
from fusion_nodes.ros.plain import plain_factory as make
from test.apps.live.scenes import ROOM


def show_a_face(network, output, shared_data):
    """Publish one picture on `/image_raw`, until a source has its range."""
    cv2 = pytest.importorskip("cv2")
    video = cv2.VideoCapture(str(shared_data / "talkers" / "av163-video" / "cam1.mp4"))
    video.set(cv2.CAP_PROP_POS_FRAMES, int(video.get(cv2.CAP_PROP_FRAME_COUNT)) // 2)
    data = cv2.resize(video.read()[1], (640, 480)).tobytes()
    layout = {"width": 640, "height": 480, "step": 1920, "encoding": "bgr8"}

    def has_a_face():
        header = header_message(make, time.time_ns(), "eye")
        network.publish("/image_raw", make(IMAGE)(header=header, data=data, **layout))
        time.sleep(0.1)
        return any(each.range_known for message in output for each in message.estimates)

    network.wait(has_a_face, "a face with its range")


def test_a_face_is_placed_by_one_camera(network, shared_data):
    pytest.importorskip("cv2")
    output, model = ROOM.listen(network), shared_data / "talkers" / "yunet_n_dynamic.onnx"
    network.start("av_localiser", {"rig": str(share("config/rigs/head.yaml"))})
    seeing = {"cameras": ["eye"], "eye.topic": "image_raw", "face_model": str(model)}
    network.start("blob_extractor", seeing)
    show_a_face(network, output, shared_data)
