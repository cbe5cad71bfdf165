from fusion_nodes.report.pose_scores import read_poses
from fusion_nodes.streams.rejections import Rejections


def test_a_repeated_pose_is_counted_and_the_first_is_scored(tmp_path):
    table, rejections = tmp_path / "poses.csv", Rejections()
    table.write_text("time,x,y,z,qx,qy,qz,qw\n1,5,0,0,0,0,0,1\n1,9,0,0,0,0,0,1\n2,7,0,0,0,0,0,1\n")
    rows = read_poses(table, rejections).values()
    assert [row.scene_from_model.translation[0] for row in rows] == [5, 7]
    assert rejections.total == 1
