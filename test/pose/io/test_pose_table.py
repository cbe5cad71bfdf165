import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.pose.io.pose_table import read_poses
from fusion_nodes.streams.rejections import Rejections


def test_a_repeated_pose_is_counted_and_the_first_is_scored(tmp_path):
    table, rejections = tmp_path / "poses.csv", Rejections()
    table.write_text("time,x,y,z,qx,qy,qz,qw\n1,5,0,0,0,0,0,1\n1,9,0,0,0,0,0,1\n2,7,0,0,0,0,0,1\n")
    rows = read_poses(table, rejections).values()
    assert [row.scene_from_model.translation[0] for row in rows] == [5, 7]
    assert rejections.total == 1


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("2,0,", "quaternion is not of unit length"),
        ("1,4,", "free count is not"),
        ("1,0,(0 0 0 0 0 0 0)", "quaternion is not of unit length"),
    ],
)
def test_a_bad_row_is_named(tmp_path, cells, cause):
    table = tmp_path / "poses.csv"
    header = "time,x,y,z,qx,qy,qz,qw,free_rotations,rival_poses"
    table.write_text(f"{header}\n1,0,0,0,0,0,0,1,0,\n2,0,0,0,0,0,0,{cells}\n")
    with pytest.raises(InputError, match=f"3: .*{cause}"):
        read_poses(table, strict=True)


def test_a_bare_pose_has_no_covariance_to_score_and_fits_a_message(tmp_path):
    table = tmp_path / "poses.csv"
    table.write_text("time,x,y,z,qx,qy,qz,qw\n1,5,0,0,0,0,0,1\n")
    (row,) = read_poses(table).values()
    assert row.usable_covariance is None and row.free is None
    assert not row.to_estimate().covariance.any()
    assert row.to_estimate().centre.tolist() == [5, 0, 0]
