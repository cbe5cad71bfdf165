"""What real drivers publish must give the right result through the tutorial's commands."""

import random
import re
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader

from fusion_nodes.apps.report.build import build_report
from fusion_nodes.audiovisual import Camera
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.ros.bags.mcap_store import McapStore
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.bags.storage import Topic
from fusion_nodes.ros.cdr import serialise
from fusion_nodes.ros.common import point_message, tf_message
from fusion_nodes.ros.definitions.sources import format_embedded
from fusion_nodes.ros.plain import plain_factory, type_name_of
from fusion_nodes.tracks.core.tracks import VELOCITY_KNOWN
from test.support import drives, streams
from test.support.drives import at_the_end, detection, detections, radar, record, stamps, tutorial
from test.support.foreign_bags import START, camera_info, header, new
from test.support.runs import bag_of, command, read

AHEAD = Transform.planar(3.5, 0.0, 0.0)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FUSION_NODES_DEBUG", "1")


def following(reported):
    """The vehicle does 15 m/s behind a car that does 16."""
    yield drives.mounts(radar=AHEAD)
    for stamp, time in stamps(90, 50):
        place = [("base_link", Transform.planar(15 * time, 0, 0))]
        yield "/tf", stamp, tf_message(plain_factory, stamp, "odom", place)
    for stamp, time in stamps(16)[2:]:
        yield "/radar/tracks", stamp, radar(stamp, (26.5 + time, 2, reported, 0))


@pytest.mark.parametrize(("reported", "reading"), [(16, "ground"), (1, "relative")])
def test_inspect_writes_how_a_radar_gives_velocity(tmp_path, reported, reading):
    rows = tutorial(record(following(reported)))
    assert f"velocity: {reading}" in (tmp_path / "p.yaml").read_text()
    assert at_the_end(rows, "vx")[0] == pytest.approx([16], abs=0.2)


@pytest.mark.parametrize(("reported", "stated"), [(16, "relative"), (1, "ground")])
def test_a_wrong_setting_never_gives_a_wrong_velocity(tmp_path, capsys, reported, stated):
    given = f"sensors: [radar], fixed_frame: odom, radar.velocity: {stated}"
    (tmp_path / "p.yaml").write_text("/**: {ros__parameters: {" + given + "}}")
    bag = record(following(reported))
    assert command("replay", bag, "-o", "out", "--params-file", "p.yaml") == 0
    tracks = [track for each in read("out", "/track_fuser/tracks") for track in each.tracks]
    known = [track for track in tracks if track.flags & VELOCITY_KNOWN]
    assert len(known) > 8 and [track.vx for track in known] == pytest.approx(
        [16] * len(known), abs=1
    )
    assert "as its positions show" in capsys.readouterr().err


@pytest.mark.parametrize("box", [(291, 220, 100, 280), (0.45, 0.5, 0.2, 0.6)], ids=["px", "shares"])
def test_a_box_in_pixels_gives_way_to_the_results_pose(capsys, box):
    def seen(place):
        return detection((*box[:2], 0), (*box[2:], 0.01), place)

    lists = [
        ("/oak/detections", t, detections(t, "oak", seen((0.5, 0.05, 3)), seen((0, 0, 0))))
        for t, _ in stamps(8)
    ]
    rows = tutorial(record([drives.mounts(oak=drives.OPTICAL), *lists]))
    assert at_the_end(rows, "x", "y") == pytest.approx(np.array([[3, -0.5]]), abs=0.01)
    assert rows[-1]["half_length"] < 1 and "in pixels" in capsys.readouterr().out


def lidar_and_radar(frame_of_each="lidar", mount=None):
    yield mount or drives.mounts(lidar=Transform.planar(1, 0, 0), radar=AHEAD)
    for step, (stamp, _) in enumerate(stamps(10)):
        car = detection((29, 2, 0))
        car.header = header(stamp, frame_of_each)
        yield "/lidar/objects", stamp, detections(stamp, "", *[car] * (step != 4))
        yield "/radar/tracks", stamp, radar(stamp, (26.5, 2, 0, 0))


def test_the_frame_may_be_in_each_detection_alone(capsys):
    rows = tutorial(record(lidar_and_radar()))
    assert at_the_end(rows, "x", "y") == pytest.approx(np.array([[30, 2]]), abs=0.01)
    assert re.fullmatch("lidar:.*;radar:.*", rows[-1]["sources"])
    assert "×" not in capsys.readouterr().err


def test_the_report_places_such_detections_too():
    tutorial(record(lidar_and_radar()))
    [scene] = build_report([Path("fused")]).scenes
    [layer] = [layer for layer in scene.layers if "lidar" in layer.name]
    assert layer.frames[START][0]["at"][:2] == [30, 2]


def test_a_detector_with_no_frame_at_all_does_not_cost_the_radar(capsys):
    rows = tutorial(record(lidar_and_radar("")))
    assert at_the_end(rows, "x", "y") == pytest.approx(np.array([[30, 2]]), abs=0.01)
    assert re.search("/lidar/objects is left out.*header.frame_id", capsys.readouterr().out)


def test_a_quaternion_that_tf2_refuses_places_no_sensor(capsys):
    mount = drives.mounts(lidar=Transform.planar(1, 0, 0), radar=AHEAD)
    mount[2].transforms[1].transform.rotation.z = 0.4
    rows = tutorial(record(lidar_and_radar(mount=mount)))
    assert at_the_end(rows, "x", "y") == pytest.approx(np.array([[30, 2]]), abs=0.01)
    assert "'radar' in 'base_link': quaternion is not of unit" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("twist", "finding"), [((5, 0), ""), ((0, 5), "is turned"), ((18, 0), "the poses are used")]
)
def test_a_parked_car_stands_whatever_the_twist_means(capsys, twist, finding):
    moves = [
        ("/odom", stamp, drives.odometry(stamp, Transform.planar(0, 5 * time, np.pi / 2), twist))
        for stamp, time in stamps(160, 50)
    ]
    lists = [("/radar/tracks", t, radar(t, (26 - 5 * s, 3, -5, 0))) for t, s in stamps(30)[3:]]
    rows = tutorial(record([drives.mounts(radar=AHEAD), *moves, *lists]))
    assert at_the_end(rows, "vx", "vy") == pytest.approx(np.zeros((1, 2)), abs=0.3)
    printed = capsys.readouterr().out
    assert finding in printed and ("its twist" in printed) == bool(finding)


def autoware(kind):
    for stamp, _ in stamps(5):
        car = new(f"autoware_perception_msgs/{kind}Object", existence_probability=0.9)
        car.object_id.uuid[:] = 1
        car.shape.dimensions.x, car.shape.dimensions.y = 4.0, 2.0
        prefix = "initial_" * (kind == "Predicted")
        getattr(car.kinematics, f"{prefix}pose_with_covariance").pose.position.x = 89617.0
        getattr(car.kinematics, f"{prefix}twist_with_covariance").twist.linear.y = 0.25
        message = new(f"autoware_perception_msgs/{kind}Objects", objects=[car])
        message.header = header(stamp, "map")
        yield f"/{kind.lower()}", stamp, message


@pytest.mark.parametrize("kinds", [["Predicted"], ["Predicted", "Tracked"]])
def test_predicted_objects_are_read_but_not_counted_beside_their_tracks(kinds):
    rows = tutorial(record(each for kind in kinds for each in autoware(kind)))
    assert at_the_end(rows, "x", "vy") == pytest.approx(np.array([[89617, 0.25]]), abs=0.2)
    assert rows[-1]["sources"] == f"{kinds[-1].lower()}:{'01' * 16}"


@pytest.mark.parametrize("size", [(320, 240), (160, 120)])
def test_jpeg_images_of_the_calibrated_size_or_resized(size):
    rows = tutorial(record(drives.two_cameras(size)))
    assert at_the_end(rows, "x", "y", "z") == pytest.approx(drives.LAMP[None], abs=0.02)


def test_images_of_another_shape_are_refused_with_both_sizes(capsys):
    bag = record(drives.two_cameras((160, 160)))
    assert command("inspect", bag, "--write-params", "p.yaml") == 2
    assert re.search("160 × 160.*320 × 240", capsys.readouterr().err)


@pytest.mark.parametrize("reader", ["av_localiser", "blob_extractor"])
def test_without_inspect_a_resized_image_is_scaled_or_refused(tmp_path, capsys, reader):
    topics = ", ".join(f"{n}.topic: {n}/image_raw/compressed" for n in ("left", "right"))
    text = "/**: {ros__parameters: {live_cameras: [left, right], rig_frame: base_link}}\n"
    cameras = "cameras: [left, right], " * (reader == "blob_extractor")
    (tmp_path / "p.yaml").write_text(
        text + reader + ": {ros__parameters: {" + cameras + topics + "}}"
    )
    bag = record(drives.two_cameras((160, 120)))
    status = command("replay", bag, "-o", "out", "--params-file", "p.yaml")
    if reader == "blob_extractor":
        assert status == 2 and re.search("160 × 120.*320 × 240", capsys.readouterr().err)
    else:
        place = read("out", "/av_localiser/sources")[-1].estimates[0].position
        assert (place.x, place.y, place.z) == pytest.approx(drives.LAMP, abs=0.01)


@pytest.mark.parametrize("right_frame", ["left", "right"])
@pytest.mark.parametrize("turn", [0.0, 0.04])
def test_a_stereo_pair_means_what_it_means_to_image_geometry(right_frame, turn):
    """Frames have the rectified axes, and P holds the baseline whichever frame is named."""
    lens, records = drives.LENS, []
    left = Transform(drives.OPTICAL.rotation, np.array([0, 0, 1.2]))
    frames = {"left": left, "right": left @ Transform(np.eye(3), np.array([0.3, 0, 0]))}
    for name, frame, sign in (("left", "left", 1), ("right", right_frame, -1)):
        rectified_from_raw = Transform.from_quaternion([0, sign * turn / 2, 0, 1], [0, 0, 0])
        pixel = Camera(lens, frames[name] @ rectified_from_raw).project(drives.LAMP)
        for stamp, _ in stamps(4):
            info = camera_info(stamp, frame, lens.size, lens.matrix)
            info.r, info.p[3] = rectified_from_raw.rotation.ravel(), -210 * 0.3 * (name == "right")
            point = point_message(plain_factory, [*pixel, 0])
            seen = new("geometry_msgs/PointStamped", header=info.header, point=point)
            records += [(f"/{name}/camera_info", stamp, info), (f"/{name}/lamp", stamp, seen)]
    rows = tutorial(record([drives.mounts(**frames), *records]))
    assert at_the_end(rows, "x", "y", "z") == pytest.approx(drives.LAMP[None], abs=0.03)


@pytest.mark.parametrize("make", [lidar_and_radar, drives.two_cameras])
def test_the_written_parameters_work_under_a_namespace(make):
    tutorial(bag := record(make()))
    assert command("replay", bag, "-o", "ns", "--params-file", "p.yaml", "--namespace", "a/b") == 0
    [topic] = [t for t in BagReader("fused").topics if t.endswith(("fuser/tracks", "/sources"))]
    assert read("ns", f"/a/b{topic}") == read("fused", topic)


@pytest.mark.parametrize("broken", [["sensor_b"], ["sensor_a", "sensor_b"]])
def test_a_sensor_that_is_refused_whole_is_named_first(tmp_path, capsys, broken):
    messages = list(streams.tracks(4))
    for topic, message in messages:
        for track in message.tracks if topic.startswith(tuple(broken)) else message.tracks[:1]:
            track.x = float("nan")
    status = command("replay", bag_of(tmp_path / "in", messages), "-o", "out")
    first, *others = capsys.readouterr().err.splitlines()
    assert [name for name in ("sensor_a", "sensor_b") if f"message of {name}" in first] == broken
    assert not any("every message" in line for line in others)
    assert (status, (tmp_path / "out").exists()) == ((0, True), (2, False))[len(broken) - 1]


def test_mcap_output_opens_with_nothing_but_the_file(tmp_path, capsys):
    decoder = pytest.importorskip("mcap_ros2.decoder")
    bag = bag_of(tmp_path / "in", streams.tracks(3))
    for output in ("out", "out.mcap", "out.mcap"):
        assert command("replay", bag, "-o", output, "--markers") == 0
    with open("out.mcap", "rb") as file:
        reader = make_reader(file, validate_crcs=True, decoder_factories=[decoder.DecoderFactory()])
        lists = [m for _, c, _, m in reader.iter_decoded_messages() if c.topic.endswith("r/tracks")]
    assert [m.tracks[0].x for m in lists] == [
        m.tracks[0].x for m in read("out", "/track_fuser/tracks")
    ]
    assert list(BagReader("out.mcap").raw()) == list(BagReader("out").raw())
    (tmp_path / "mine.mcap").write_bytes(b"\x89MCAP0\r\n" + bytes(99))
    assert command("replay", bag, "-o", "mine.mcap") == 2 and "--force" in capsys.readouterr().err


def redefined(records, change, path="bag.mcap"):
    """Write an MCAP file in which `change(topic, text)` gives each definition."""
    with open(path, "wb") as file:
        store, declared = McapStore(file), set()
        for topic, stamp, message in records:
            if topic not in declared:
                kind = type_name_of(message)
                text = change(topic, format_embedded(kind, {}))
                store.declare(Topic(topic, kind, "cdr", "ros2msg", text), "")
                declared.add(topic)
            store.append(topic, stamp, serialise(message))
        store.finish()
    return path


def test_a_field_that_a_definition_lacks_is_named_and_the_other_sensor_goes_on(tmp_path, capsys):
    bag = redefined(lidar_and_radar(), lambda topic, text: text.replace(" bbox", " box"))
    rows = tutorial(bag)
    assert re.search("/lidar/objects: .*lacks the field bbox", capsys.readouterr().err)
    assert rows[-1]["sources"].startswith("radar")
    given = "sensors: [lidar, radar], lidar.topic: /lidar/objects"
    (tmp_path / "both.yaml").write_text("/**: {ros__parameters: {" + given + "}}")
    assert command("replay", bag, "-o", "out", "--params-file", "both.yaml") == 0
    assert re.match(".*every message.*/lidar/objects: .*field bbox", capsys.readouterr().err)


KINDS = ["string", "bool", "byte", "int8", "uint64", "float32", "float64", "std_msgs/Header"]


def mutated(text, rng):
    lines = text.splitlines()
    at = rng.choice([n for n, line in enumerate(lines) if not line.startswith(("=", "MSG"))])
    kind, name = lines[at].split()
    array = kind.split("[")[0] + rng.choice(["", "[]", "[2]"])
    changes = [f"{rng.choice(KINDS)} {name}", f"{array} {name}", f"{kind} {name}_2", ""]
    lines[at] = rng.choice(changes)
    if rng.random() < 0.2:
        lines.insert(rng.randrange(len(lines)), lines.pop(at))
    return "\n".join(lines)


def own_types(make):
    return [(f"/{topic.lstrip('/')}", START, message) for topic, message in make(2)]


@pytest.mark.parametrize("seed", range(28))
def test_no_definition_gives_an_internal_error(seed):
    sources = [
        lambda: following(1),
        lidar_and_radar,
        drives.two_cameras,
        lambda: autoware("Predicted"),
        *(lambda make=make: own_types(make) for make in (streams.tracks, streams.people)),
        lambda: own_types(streams.pairings),
    ]
    rng, records = random.Random(seed), list(sources[seed % len(sources)]())
    victim = rng.choice(sorted({topic for topic, _, _ in records}))
    bag = redefined(records, lambda topic, text: mutated(text, rng) if topic == victim else text)
    flags = ["--params-file", "p.yaml"] * (command("inspect", bag, "--write-params", "p.yaml") == 0)
    assert command("replay", bag, "-o", "out", *flags) in (0, 2)
    assert command("to-csv", bag, "-o", "tables") in (0, 2)


@pytest.mark.parametrize(
    ("name", "columns", "expected", "tolerance"),
    [
        ("radar-over-ground", "vx", [16], 0.2),
        ("pixels-in-bbox", "x y", [3, -0.5], 0.05),
        ("frameless-detector", "x y", [30, 2], 0.05),
        ("predicted-objects", "x y", [89617, 43155], 0.05),
        ("jpeg-cameras", "x y z", [4, 0, 1], 0.01),
        ("ros1-cameras.bag", "x y z", [4, 0, 1], 0.01),
        ("ros1-detections-2d.bag", "x y z", [4, 0, 1], 0.01),
        ("ros1-detections-3d.bag", "x y", [9, 0], 0.05),
        ("image-smaller-than-info", "x y z", [3, 0.4, 1.5], 0.01),
        ("stereo-tx", "x y z", [1.5, 0.2, 1.5], 0.1),
        ("fourteen-coefficients", "x y z", [3, 0.4, 1.5], 0.001),
        ("odometry-world-twist", "vx vy", [0, 0], 0.2),
        ("bad-quaternion", "y", [3.1], 0.05),
    ],
)
def test_recordings_that_others_made(shared_data, name, columns, expected, tolerance):
    bag = shared_data.parent / "faults" / name
    if not bag.exists():
        pytest.skip(f"{bag} is absent")
    found = at_the_end(tutorial(bag), *columns.split())
    assert found == pytest.approx(np.array([expected]), abs=tolerance)
