import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.files.calibration_file import read_calibration
from fusion_nodes.files.rig_file import read_rig

MATRIX = np.array([[400.0, 0, 320], [0, 410, 240], [0, 0, 1]])
DISTORTION = np.array([0.15, -0.03, 0.001, -0.001, 0.02])
ROS = """image_width: 640
image_height: 480
camera_matrix: {rows: 3, cols: 3, data: [400, 0, 320, 0, 410, 240, 0, 0, 1]}
distortion_coefficients: {rows: 1, cols: 4, data: [0.15, -0.03, 0.001, -0.001]}
"""


def by_opencv(path, **entries):
    cv2 = pytest.importorskip("cv2")
    storage = cv2.FileStorage(str(path), cv2.FILE_STORAGE_WRITE)
    for name, value in entries.items():
        storage.write(name, value)
    storage.release()
    return path


@pytest.mark.parametrize(
    "entries",
    [
        {"image_width": 640, "image_height": 480, "camera_matrix": MATRIX, "D": DISTORTION},
        {
            "imageSize": np.int32([640, 480]),
            "cameraMatrix": MATRIX,
            "dist_coeffs": DISTORTION[None],
        },
    ],
)
def test_what_opencv_writes_is_read(tmp_path, entries):
    lens = read_calibration(by_opencv(tmp_path / "a.yaml", **entries))
    assert (lens.size, lens.fisheye, lens.distortion) == ((640, 480), False, tuple(DISTORTION))
    assert (lens.matrix == MATRIX).all()


def test_the_rig_gives_a_size_that_the_file_lacks(tmp_path):
    with pytest.raises(InputError, match="lacks image_width"):
        read_calibration(by_opencv(tmp_path / "a.yaml", K=MATRIX))
    (tmp_path / "rig.yaml").write_text("cameras: {a: {calibration_file: a.yaml, size: [640, 480]}}")
    assert read_rig(tmp_path / "rig.yaml", need_poses=False).cameras["a"].lens.size == (640, 480)


def test_four_coefficients_from_opencv_need_their_model(tmp_path):
    entries = {"K": MATRIX, "D": DISTORTION[:4]}
    with pytest.raises(InputError, match="distortion_model: equidistant"):
        read_calibration(by_opencv(tmp_path / "a.yaml", **entries), (640, 480))
    named = by_opencv(tmp_path / "a.yaml", **entries, fisheye_model=1)
    assert read_calibration(named, (640, 480)).fisheye


@pytest.mark.parametrize(
    ("line", "fisheye"),
    [
        ("", False),
        ("camera_model: fisheye", True),
        ("camera_model: pinhole", False),
        ("camera_model: pinhole\ndistortion_model: equidistant", True),
    ],
)
def test_the_model_is_found_under_either_name(tmp_path, line, fisheye):
    (tmp_path / "a.yaml").write_text(ROS + line)
    assert read_calibration(tmp_path / "a.yaml").fisheye == fisheye


def test_an_unknown_model_is_refused(tmp_path):
    (tmp_path / "a.yaml").write_text(ROS + "camera_model: omni")
    with pytest.raises(InputError, match="must be plumb_bob"):
        read_calibration(tmp_path / "a.yaml")
