import csv

import pytest

from fusion_nodes.apps.cli.main import main
from fusion_nodes.ros.bags.reader import BagReader
from test.support.foreign_bags import car_bag

T = "1700000000.000000001"
MOTIONS = (
    "slides along (1, 0, 0); "
    "turns about the line through (1, -2, 0.5) along (0, 0, 1), advancing 0.05 m per radian"
)
TABLES = {
    "/sensor_a/tracks": "time,track_id,x,y,yaw,half_length,half_width,var_x,var_y,cov_x_y,var_yaw,"
    f"var_half_length,var_half_width,score,label\n{T},'=1+1,1,2,0.1,2,1,.1,.2,.05,.01,.04,.01,.5,car",
    "/left/blobs": f"time,camera,u,v,var_u,var_v,cov_u_v\n{T},left,100.25,200,4,5,1",
    "/front/delays": f"time,mic_a,mic_b,delay,var_delay,peak\n{T},a,b,-0.0002,1e-10,0.5",
    "/av_localiser/sources": "time,track_id,x,y,z,var_x,var_y,var_z,cov_y_z,speaking,sources\n"
    f"{T},7,1,2,3,.1,.2,.3,.01,0.75,front;left",
    "/pairings": "time,object,kind,model_x,model_y,model_z,model_nx,model_ny,model_nz,scene_x,"
    "scene_y,scene_z,scene_nx,scene_ny,scene_nz,sd_position,sd_direction\n"
    f"{T},box,plane,1,2,3,0,0,1,4,5,6,0,1,0,0.5,0.25",
    "/pose_estimator/estimate": "time,object,x,y,z,qx,qy,qz,qw,var_x,cov_x_rz,free_translations,"
    f'free_motions,inliers,outliers\n{T},box,1,2,3,0,0,0,1,2e4,.5,1,"{MOTIONS}",4,1',
}
RIG = "arrays: {front: {microphones: {a: {position: [0, 0, 0]}, b: {position: [1, 0, 0]}}}}"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("topic", TABLES)
def test_each_kind_of_table_comes_back_from_a_bag(tmp_path, topic):
    (tmp_path / "in.csv").write_text(TABLES[topic])
    (tmp_path / "rig.yaml").write_text(RIG)
    rig = ["--rig", "rig.yaml"] * ("delays" in topic)
    assert main(["to-bag", "in.csv", "-o", "bag", "--strict", *rig]) == 0
    assert list(BagReader("bag").topics) == [topic]
    assert main(["to-csv", "bag", "-o", "out.csv", "--strict"]) == 0
    [before], [after] = rows_of(tmp_path / "in.csv"), rows_of(tmp_path / "out.csv")
    assert after.pop("time") == before.pop("time")
    for name, cell in before.items():
        assert after[name] == cell or float(after[name]) == float(cell)


def test_a_hole_in_a_table_replays_as_fuse_tracks_takes_it(tmp_path):
    header = "time,track_id,x,y,yaw,length,width,var_x,var_y,var_yaw,var_length,var_width\n"
    for name, x, steps in (("a", 0.2, [*range(5), *range(15, 20)]), ("b", 0.0, range(20))):
        rows = (f"{1 + step / 10:.1f},1,{x},0,0,4,2,.1,.1,.01,.1,.1\n" for step in steps)
        (tmp_path / f"{name}.csv").write_text(header + "".join(rows))
    for command in (
        "fuse-tracks a.csv b.csv -o direct.csv",
        "to-bag a.csv b.csv -o bag",
        "replay bag -o out",
        "to-csv out -o replayed.csv",
    ):
        assert main(command.split()) == 0
    direct, replayed = (
        [float(row["x"]) for row in rows_of(tmp_path / name)]
        for name in ("direct.csv", "replayed.csv")
    )
    assert len(direct) == 20 and replayed == pytest.approx(direct, abs=1e-9)


def test_names_truth_and_start(tmp_path):
    for name in ("a.csv", "truth.csv"):
        (tmp_path / name).write_text("time,x,y,yaw,length,width\n-1,1,2,0,4,2")
    tables = ["a.csv", "lidar=a.csv", "/any/topic=a.csv", "truth.csv"]
    assert main(["to-bag", *tables, "-o", "bag"]) == 2
    assert not (tmp_path / "bag").exists()
    assert main(["to-bag", *tables, "-o", "bag", "--start", "3.5"]) == 0
    topics = ["/sensor_a/tracks", "/lidar/tracks", "/any/topic", "/track_fuser/truth"]
    assert [record[:2] for record in BagReader("bag").raw()] == [(t, 2_500_000_000) for t in topics]


def test_other_packages_tracks_become_tables(tmp_path, capsys):
    car_bag("bag", 0.2)
    assert main(["to-csv", "bag", "-o", "one.csv"]) == 2
    assert "choose one with --topic" in capsys.readouterr().err
    assert main(["to-csv", "bag", "-o", "tables"]) == 0
    assert len(rows_of(tmp_path / "tables" / "lidar_detections.csv")) == 2 * 18
    assert rows_of(tmp_path / "tables" / "radar_tracks.csv")[0]["time"] == "50.01"


def test_a_bag_cut_short_says_so(tmp_path, capsys):
    database = car_bag(tmp_path / "bag", 1.0) / "bag_0.db3"
    database.write_bytes(database.read_bytes()[: database.stat().st_size * 3 // 4])
    assert main(["to-csv", "bag", "--topic", "lidar/detections", "-o", "lidar.csv"]) == 0
    assert "cut short" in capsys.readouterr().err
    assert 0 < len(rows_of(tmp_path / "lidar.csv")) < 10 * 18
