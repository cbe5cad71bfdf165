import csv
import json

import numpy as np
import pytest
import trimesh
from PIL import Image

from fusion_nodes.apps.cli.main import main
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.io.clouds.reading import read_shape
from fusion_nodes.pose.io.frames import _runs
from fusion_nodes.pose.simulation import scans
from test.pose.io import saving
from test.pose.matcher.scenes import BOX, PART, WIDE, is_near, scan

SECOND_PLACE = Transform.planar(0, 0.09, 2.0)
POINTS, TRUTH = scan(PART, yaw=0.0, camera=WIDE, beside=[scans.placed(PART, (0, 0.09, 0), 2.0)])
TRUTHS = [TRUTH, TRUTH @ SECOND_PLACE]


def run(*words):
    return main(list(map(str, words)))


def find(folder, *words):
    assert run("find-objects", *words, "-o", folder / "poses.csv") == 0
    with (folder / "poses.csv").open() as file:
        return list(csv.DictReader(file))


def pose_of(row):
    values = [float(row[name]) for name in ("x", "y", "z", "qx", "qy", "qz", "qw")]
    return Transform.from_quaternion(values[3:], values[:3])


def matches(rows, truths):
    return [[is_near(pose_of(row), truth) for row in rows].count(True) for truth in truths]


def save_depth(path, points, unit=0.001):
    path.parent.mkdir(exist_ok=True, parents=True)
    Image.fromarray(np.nan_to_num(points[..., 2] / unit).round().astype(np.uint16)).save(path)


@pytest.fixture
def depth_flags(tmp_path):
    (tmp_path / "part.stl").write_bytes(saving.binary_stl(PART.triangles))
    save_depth(tmp_path / "depth" / "0.png", POINTS)
    matrix = {"rows": 3, "cols": 3, "data": WIDE.camera_matrix.ravel().tolist()}
    camera = {"image_width": WIDE.width, "image_height": WIDE.height, "camera_matrix": matrix}
    (tmp_path / "camera.yaml").write_text(json.dumps(camera))
    return (
        tmp_path / "part.stl",
        "--depth",
        tmp_path / "depth",
        "--camera",
        tmp_path / "camera.yaml",
    )


def test_both_copies_in_a_cloud_are_found_and_pair_clouds_tells_of_the_second(
    tmp_path, depth_flags, capsys
):
    (tmp_path / "scan.ply").write_bytes(saving.ply(POINTS.reshape(-1, 3)))
    rows = find(
        tmp_path, depth_flags[0], "--cloud", tmp_path / "scan.ply", "--picture", tmp_path / "seen"
    )
    assert matches(rows, TRUTHS) == [1, 1] and (tmp_path / "seen" / "scan.png").is_file()
    assert [(row["object"], row["status"], row["instance"]) for row in rows] == [
        ("part", "fixed", "1"),
        ("part", "fixed", "2"),
    ]
    assert run("pair-clouds", depth_flags[0], tmp_path / "scan.ply", "-o", tmp_path / "p.csv") == 0
    assert "1 more in the scene" in capsys.readouterr().err


def test_a_sequence_keeps_its_ids_and_notices_an_arrival(tmp_path, depth_flags):
    alone, moved = scan(PART, 1, 0.1, camera=WIDE)
    for number, points in ((0, scan(PART, 2, 0.2, camera=WIDE)[0]), (2, alone), (10, POINTS)):
        save_depth(tmp_path / "depth" / f"{number}.png", points)
    rows = find(tmp_path, *depth_flags)
    by_key = {(float(row["time"]), row["instance"]): pose_of(row) for row in rows}
    assert set(by_key) == {(0, "1"), (2, "1"), (10, "1"), (10, "2")}
    assert is_near(by_key[2, "1"], moved) and is_near(by_key[10, "2"], TRUTHS[1])


def test_the_picture_has_the_outline_where_the_part_is(tmp_path, depth_flags):
    for _ in range(2):
        find(tmp_path, *depth_flags, "--picture", tmp_path / "seen")
    picture = np.asarray(Image.open(tmp_path / "seen" / "0.png")).astype(int)
    far_corner = WIDE.camera_matrix @ TRUTH.apply([-0.04, -0.025, 0.025])
    u, v = (far_corner[:2] / far_corner[2]).astype(int)
    is_green = picture[..., 1] - picture[..., 0] > 200
    assert is_green[v - 3 : v + 4, u - 3 : u + 4].any() and not is_green[:, :100].any()


@pytest.mark.parametrize("as_mask", [False, True])
def test_only_a_detectors_boxes_or_masks_are_searched(tmp_path, depth_flags, as_mask):
    on_second = (
        np.abs(TRUTHS[1].inverse().apply(POINTS) - (0, 0, 0.015)) < (0.042, 0.027, 0.013)
    ).all(axis=2)
    rows, columns = np.nonzero(on_second)
    entry = {"scene_id": 1, "image_id": 0, "category_id": 1}
    entry["bbox"] = [int(x) for x in (columns.min(), rows.min(), np.ptp(columns), np.ptp(rows))]
    entries = [entry, {**entry, "bbox": [0, 0, 100, 150]}]
    if as_mask:
        changes = np.flatnonzero(np.diff(on_second.T.ravel(), prepend=False, append=True))
        runs = np.diff(changes, prepend=0).tolist()
        entries[0] = {
            **entry,
            "bbox": [0, 0, 1, 1],
            "segmentation": {"size": on_second.shape, "counts": runs},
        }
    (tmp_path / "boxes.json").write_text(json.dumps(entries))
    rows = find(tmp_path, *depth_flags, "--boxes", tmp_path / "boxes.json")
    assert len(rows) == 1 and matches(rows, TRUTHS) == [0, 1]


def test_cocos_packed_run_lengths_are_read():
    # From pycocotools.mask.encode.
    assert _runs("5le0X1WZOiNPW1") == [5, 700, 40, 3, 1, 1251]


def test_a_bop_folder_gives_results_and_scores_without_its_truth_being_read(tmp_path, capsys):
    scene, models = tmp_path / "set" / "test" / "000007", tmp_path / "set" / "models"
    save_depth(scene / "depth" / "000003.png", POINTS, 0.0001)
    camera = {"cam_K": WIDE.camera_matrix.ravel().tolist(), "depth_scale": 0.1}
    (scene / "scene_camera.json").write_text(json.dumps({"3": camera}))
    models.mkdir()
    for number, mesh in ((2, PART), (4, scans.pebble())):
        (models / f"obj_{number:06d}.stl").write_bytes(saving.binary_stl(1000 * mesh.triangles))
    rows = find(tmp_path, "--bop", tmp_path / "set", "--bop-results", tmp_path / "results.csv")
    assert matches(rows, TRUTHS) == [1, 1]
    assert {(row["scene"], float(row["time"]), row["object"]) for row in rows} == {
        ("7", 3, "obj_000002")
    }
    first = next(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert (first["scene_id"], first["im_id"], first["obj_id"]) == ("7", "3", "2")
    rotation, shift = (np.array(first[name].split(), dtype=float) for name in "Rt")
    assert is_near(Transform(rotation.reshape(3, 3), shift / 1000), pose_of(rows[0]), 1e-6, 1e-3)

    truths = [
        TRUTHS[0],
        TRUTHS[1] @ Transform.planar(0, 0, np.pi),
        TRUTHS[0] @ Transform.planar(1, 0, 0),
    ]
    listed = [
        {
            "obj_id": 2,
            "cam_R_m2c": t.rotation.ravel().tolist(),
            "cam_t_m2c": (1000 * t.translation).tolist(),
        }
        for t in truths
    ]
    (scene / "scene_gt.json").write_text(json.dumps({"3": listed}))
    assert run("evaluate", tmp_path / "poses.csv", tmp_path / "set", "--json") == 0
    scores = json.loads(capsys.readouterr().out)
    assert [scores[name] for name in ("instances", "found", "wrong", "wrong_and_fixed")] == [
        3,
        1,
        1,
        1,
    ]


def test_evaluate_scores_instances_by_add_up_to_symmetry(tmp_path, capsys):
    def table(name, *poses):
        rows = [
            ",".join(map(str, (1, "box", k, *p.translation, *p.quaternion_xyzw)))
            for k, p in enumerate(poses)
        ]
        (tmp_path / name).write_text("\n".join(["time,object,instance,x,y,z,qx,qy,qz,qw", *rows]))
        return tmp_path / name

    (tmp_path / "box.stl").write_bytes(saving.binary_stl(BOX.triangles))
    truth = table("truth.csv", *(Transform.planar(x, 0, 0) for x in (0, 1, 2)))
    found = [
        Transform.planar(*each)
        for each in ((1.003, 0, np.pi), (0, 0.003, 0), (0, 0, 0), (2, 0, np.pi / 2))
    ]
    for flags, count in ((["--meshes", tmp_path / "box.stl"], 2), ([], 1)):
        assert run("evaluate", table("found.csv", *found), truth, "--json", *flags) == 0
        scores = json.loads(capsys.readouterr().out)
        assert (scores["found"], scores["wrong"]) == (count, 4 - count)
        assert scores.get("median_add", 0.003) == pytest.approx(0.003, abs=2e-4)


@pytest.mark.parametrize("scale", [0.001, 0.0254])
def test_a_mesh_in_millimetres_or_inches_is_refused_with_the_flag(
    tmp_path, depth_flags, capsys, scale
):
    depth_flags[0].write_bytes(saving.binary_stl(PART.triangles / scale))
    assert run("find-objects", *depth_flags, "-o", tmp_path / "poses.csv") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "--model-scale" in line and str(scale) in line and not (tmp_path / "poses.csv").exists()
    assert matches(find(tmp_path, *depth_flags, "--model-scale", scale), TRUTHS) == [1, 1]


@pytest.mark.parametrize("kind", ["glb", "dae"])
def test_collada_and_glb_give_their_meshes_where_their_nodes_put_them(tmp_path, kind):
    mesh = trimesh.Trimesh(**trimesh.triangles.to_kwargs(BOX.triangles))
    if kind == "glb":
        scene = trimesh.Scene()
        scene.add_geometry(mesh, transform=trimesh.transformations.translation_matrix([1, 0, 0]))
        data = scene.export(file_type="glb")
    else:
        text = mesh.apply_scale(1000).export(file_type="dae").decode()
        text = text.replace("<up_axis>", '<unit name="mm" meter="0.001"/><up_axis>')
        data = text.replace(
            "<instance_geometry", "<translate>1000 0 0</translate><instance_geometry"
        ).encode()
    (tmp_path / f"box.{kind}").write_bytes(data)
    corners = read_shape(tmp_path / f"box.{kind}").triangles.reshape(-1, 3)
    np.testing.assert_allclose(
        [corners.min(0), corners.max(0)], [[0.96, -0.025, 0], [1.04, 0.025, 0.025]], atol=1e-6
    )


@pytest.mark.parametrize(
    ("name", "content", "flag", "cause"),
    [
        ("boxes.json", "{", "--boxes", "not JSON"),
        ("boxes.json", "[3]", "--boxes", "a list of objects"),
        ("boxes.json", '[{"image_id": 0, "bbox": [1, 2]}]', "--boxes", "bad box"),
        ("colour.png", "no image", "--colour", "colour.png"),
        (
            "camera.yaml",
            '{"image_width": 9, "image_height": 9, "camera_matrix": [9,0,4,0,9,4,0,0,1]}',
            "--camera",
            "9 × 9",
        ),
    ],
)
def test_bad_input_is_one_line(tmp_path, depth_flags, capsys, name, content, flag, cause):
    (tmp_path / name).write_text(content)
    assert run("find-objects", *depth_flags, flag, tmp_path / name, "-o", tmp_path / "o.csv") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not (tmp_path / "o.csv").exists()


def test_real_parts_are_found_in_a_real_bin(tmp_path, shared_data, capsys):
    source, scene = shared_data / "parts" / "bin", tmp_path / "set" / "test" / "000001"
    for kind in ("depth", "rgb"):
        (scene / kind).mkdir(parents=True)
        (scene / kind / "000000.png").symlink_to(source / "test/000001" / kind / "000000.png")
    (scene / "scene_camera.json").symlink_to(source / "test/000001/scene_camera.json")
    (tmp_path / "set" / "models").symlink_to(source / "models")
    find(tmp_path, "--bop", tmp_path / "set")
    assert run("evaluate", tmp_path / "poses.csv", source, "--json") == 0
    scores = json.loads(capsys.readouterr().out)
    assert scores["found"] >= 5 and not scores["wrong_and_fixed"]
