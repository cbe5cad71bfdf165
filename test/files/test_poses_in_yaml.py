import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.files.model_file import read_models
from fusion_nodes.files.rig_file import read_rig

CAMERA = """frame_id: room
cameras:
  left: {size: [720, 576], camera_matrix: [600, 0, 360, 0, 600, 288, 0, 0, 1],
         position: [0, 0, 0], %s}
"""


def camera(folder, orientation):
    (folder / "rig.yaml").write_text(CAMERA % orientation)
    return read_rig(folder / "rig.yaml").cameras["left"]


def test_a_level_camera_by_roll_pitch_and_yaw(tmp_path):
    level = camera(tmp_path, "roll_pitch_yaw: [-1.5708, 0, -1.5708]")
    assert level.project([3, -0.5, 0]) == pytest.approx([460, 288], abs=0.01)


@pytest.mark.parametrize(
    ("orientation", "cause"),
    [
        ("roll_pitch_yaw: [-90, 0, -90]", "radians"),
        ("roll_pitch_yaw: [0, 0, 0], quaternion_xyzw: [0, 0, 0, 1]", "beside"),
    ],
)
def test_degrees_and_two_orientations_are_refused(tmp_path, orientation, cause):
    with pytest.raises(InputError, match=cause):
        camera(tmp_path, orientation)


def test_a_model_is_placed_by_roll_pitch_and_yaw(tmp_path):
    (tmp_path / "model.yaml").write_text(
        "objects:\n  dock:\n    place: {position: [1, 0, 0], roll_pitch_yaw: [0, 0, 1.5708]}\n"
        "    patches: {tip: {kind: point, point: [0, 0, 0]}}\n"
    )
    place = read_models(tmp_path / "model.yaml")["dock"].map_from_model
    assert np.allclose(place.apply([1, 0, 0]), [1, 1, 0], atol=1e-4)
