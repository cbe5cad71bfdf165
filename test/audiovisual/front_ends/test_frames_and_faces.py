"""Folders of frames as cameras save them, videos, and faces."""

import numpy as np
import pytest

from fusion_nodes.audiovisual.blob_detection import BlobFinder, BlobParameters
from fusion_nodes.audiovisual.io.blob_messages import FACES
from fusion_nodes.audiovisual.io.image_files import (
    blobs_from_images,
    blobs_from_videos,
    frame_stamps,
)
from fusion_nodes.audiovisual.io.tables import read_blobs, write_blobs
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import read_rig
from fusion_nodes.files.tables import read_table
from fusion_nodes.ros.plain import type_name_of
from test.audiovisual.front_ends.test_blobs import image_message, spot
from test.audiovisual.scenes import RIG
from test.support.driver import Driven


def lamp(level, dtype=np.uint16):
    return (level * spot((300, 200), 3, (720, 576))).astype(dtype)


def test_folders_count_frames_from_one_origin(tmp_path):
    for name, first in (("a", 1), ("b", 11)):
        (tmp_path / name).mkdir()
        for number in (first, first + 1):
            (tmp_path / name / f"{number:06}.png").touch()
    frames = frame_stamps({name: tmp_path / name for name in "ab"})
    assert (frames["a"][0][0], frames["b"][0][0]) == (0, 400_000_000)


def test_a_frame_rate_says_that_names_count_frames(tmp_path):
    for number in (0, 30):
        (tmp_path / f"{number}.png").touch()
    assert frame_stamps({"a": tmp_path}, 30.0)["a"][1][0] == 10**9


@pytest.mark.parametrize("level", [1000, 3900, 65000])
def test_a_lamp_is_found_at_any_bit_depth_and_a_dark_frame_has_none(tmp_path, level):
    pillow = pytest.importorskip("PIL.Image")
    for number, share in enumerate((0.05, 1)):
        pillow.fromarray(lamp(share * level)).save(tmp_path / f"{number}.png")
    dark, lit = (blobs for _, blobs in blobs_from_images(RIG, [f"left={tmp_path}"]))
    assert len(dark) == 0 and lit.pixels == pytest.approx(np.array([[300, 200]]), abs=0.1)


def test_a_stream_shows_its_bit_depth_once_it_saturates():
    finder = BlobFinder(None, "left")
    images = lamp(3000), np.minimum(lamp(6000), 4095), lamp(3000), lamp(60_000), lamp(3000)
    assert [len(finder.find(image)) for image in images] == [0, 1, 1, 1, 0]


def test_a_video_is_timed_from_its_start(tmp_path):
    cv2, path = pytest.importorskip("cv2"), tmp_path / "take.avi"
    video = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"MJPG"), 10, (720, 576), False)
    for _ in range(3):
        video.write(lamp(255, np.uint8))
    video.release()
    frames = list(blobs_from_videos(RIG, [f"left={path}"]))
    assert [stamp for stamp, _ in frames] == [0, 10**8, 2 * 10**8]
    assert frames[2][1].pixels[0] == pytest.approx([300, 200], abs=0.5)
    path.write_text("no video")
    with pytest.raises(InputError, match="not a video"):
        list(blobs_from_videos(RIG, [f"left={path}"]))


@pytest.mark.parametrize(("content", "words"), [(None, "no such face model"), (b"x", "cannot run")])
def test_a_bad_face_model_is_refused_at_the_start(tmp_path, content, words):
    pytest.importorskip("cv2")
    if content:
        (tmp_path / "model.onnx").write_bytes(content)
    with pytest.raises(InputError, match=words):
        Driven("blob_extractor", {"face_model": str(tmp_path / "model.onnx")})


def test_mouths_are_found_where_the_corpus_has_them(shared_data):
    pytest.importorskip("cv2", "5", reason="this model has a free input size, which needs OpenCV 5")
    cv2, scene = pytest.importorskip("cv2"), shared_data / "talkers" / "av163-video"
    model = str(shared_data / "talkers" / "yunet_n_dynamic.onnx")
    truth, video = read_table(scene / "truth.csv"), cv2.VideoCapture(str(scene / "cam1.mp4"))
    stamp = int(np.median(truth.times()) // 40_000_000 * 40_000_000)
    for _ in range(stamp // 40_000_000 + 1):
        image = video.read()[1][..., ::-1].copy()
    camera = read_rig(scene / "rig.yaml").cameras["cam1"]
    mouths = camera.project(truth.vectors("xyz")[truth.times() == stamp])
    ((_, message),) = Driven("blob_extractor", {"face_model": model}).receive(
        "image", image_message(image, "rgb8")
    )
    assert type_name_of(message) == FACES and len(message.blobs) == len(message.heights) > 0
    for blob, height in zip(message.blobs, message.heights, strict=True):
        assert np.linalg.norm(mouths - (blob.u, blob.v), axis=1).min() < 0.3 * height
    assert len(BlobFinder(BlobParameters(face_model=model), "").find(0 * image)) == 0


def test_a_table_of_boxes_gives_points_and_the_heights_of_faces(tmp_path):
    rows = ["0,left,100,50,130,90,", "0,left,200,50,240,170,", "0,left,300,50,330,90,cup"]
    (tmp_path / "in.csv").write_text("\n".join(["time,camera,left,top,right,bottom,label", *rows]))
    images = read_blobs(tmp_path / "in.csv", RIG, boxes={"left": ((0.5, 0.75), 0.1)})
    write_blobs(tmp_path / "out.csv", images)
    ((_, blobs),) = read_blobs(tmp_path / "out.csv", RIG)
    assert blobs.pixels[0].tolist() == [115, 80] and blobs.face_heights.tolist() == [40, 0, 0]
    assert blobs.covariances[0] == pytest.approx(18 * np.eye(2))
