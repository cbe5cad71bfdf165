"""The parameters that `inspect` writes must give the right result in `replay`."""

import dataclasses

import numpy as np
import pytest

from fusion_nodes.apps.cli.main import main
from fusion_nodes.audiovisual.simulation.room import paper_rig
from fusion_nodes.files.parameter_file import read_sections
from fusion_nodes.files.rig_file import write_rig
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.ros.common import stamp_from_time, xyz
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.tracks import Tracks
from fusion_nodes.tracks.io.messages import tracks_from_message, tracks_to_message
from test.audiovisual.sounds import TABLE, talking
from test.support import foreign_bags as bags


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FUSION_NODES_DEBUG", "1")


def inspect_and_replay(capsys, topic, *flags):
    """Return what inspect printed, the parameters by node, and the replay's messages on `topic`."""
    assert main(["inspect", "bag", "--write-params", "p.yaml", *flags]) == 0
    printed = capsys.readouterr().out
    assert main(["replay", "bag", "-o", "out", "--params-file", "p.yaml"]) == 0
    assert "is unknown" not in capsys.readouterr().err
    return printed, read_sections("p.yaml"), [m for _, _, m in BagReader("out").messages([topic])]


def assert_matches_the_traffic(message):
    tracks = tracks_from_message(message)
    truth = bags.TRAFFIC.truth_from((stamp_from_time(message.header.stamp) - bags.START) / SECOND)
    errors = np.linalg.norm(tracks.mean[:, None, :2] - truth.mean[None, :, :2], axis=2)
    assert len(tracks) == len(truth) and errors.min(axis=0).max() < 1.5
    both = [len(sources) == 2 for sources in tracks.sources]
    slips = tracks.mean[:, 5:7] - truth.mean[errors.argmin(axis=1), 5:7]
    assert sum(both) >= 3 and np.abs(slips[both]).max() < 2.0


@pytest.mark.parametrize("motion", ["tf", "odom"])
@pytest.mark.parametrize("recorder_ahead", [0, 3600 * SECOND], ids=["live", "simulated time"])
def test_car_with_foreign_messages_and_a_foreign_clock(capsys, motion, recorder_ahead):
    bags.car_bag("bag", 1.0, motion, recorder_ahead=recorder_ahead)
    printed, parameters, fused = inspect_and_replay(capsys, "/track_fuser/tracks")
    assert "/radar/tracks: its clock is foreign" in printed
    assert "/lidar/detections: 180 of 180 tracks: a variance is zero" in printed
    assert ("The robot's clock is 3600.000 s behind" in printed) == bool(recorder_ahead)
    assert parameters["/**/track_fuser"]["radar.time_offset"] == bags.RADAR_BOOT / SECOND
    assert [name for name in parameters["/**/track_fuser"] if "clock_sd" in name] == [
        "radar.clock_sd"
    ]
    assert fused[-1].header.frame_id == "base_link"
    assert_matches_the_traffic(fused[-1])


def test_a_late_sensor_is_waited_for(capsys):
    bags.car_bag("bag", 2.0, lidar=dataclasses.replace(bags.LIDAR, delay=0.6))
    with_its_own_clock = ["--topic", "/lidar/detections"]
    _, parameters, fused = inspect_and_replay(capsys, "/track_fuser/tracks", *with_its_own_clock)
    assert parameters["/**/track_fuser"]["sensors"] == ["lidar"]
    assert parameters["/**/track_fuser"]["max_delay"] > 0.6 and len(fused) == 20


def test_frames_that_nothing_joins_are_not_taken_for_the_same(capsys):
    bags.car_bag("bag", 0.5, mounts=False)
    printed, parameters, fused = inspect_and_replay(capsys, "/track_fuser/tracks")
    assert "/radar/tracks is left out: no transform joins its frame 'radar'" in printed
    assert parameters["/**/track_fuser"]["sensors"] == ["lidar"] and len(fused) == 5


STEADY = [bags.START + step * SECOND // 10 for step in range(50)]
A_YEAR_ON = bags.START + 365 * 86_400 * SECOND


@pytest.mark.parametrize(
    ("stamps", "by_arrival"),
    [
        pytest.param([*STEADY[:20], A_YEAR_ON, *STEADY[21:]], False, id="a stray stamp"),
        pytest.param([A_YEAR_ON, *STEADY[1:]], False, id="a stray first stamp"),
        pytest.param(STEADY * 2, False, id="a loop"),
        pytest.param([t - bags.RADAR_BOOT for t in STEADY * 2], True, id="a sensor that restarts"),
    ],
)
def test_jumps_in_the_stamps_are_not_taken_for_lateness(stamps, by_arrival):
    with write_bag("bag") as bag:
        for step, stamp in enumerate(stamps):
            message = tracks_to_message(plain_factory, stamp, "map", Tracks.empty())
            arrival = bags.START + step * SECOND // 10
            bag.write("/lidar/objects", arrival, message)
            if by_arrival:  # A clock is foreign only beside another.
                steady = tracks_to_message(plain_factory, arrival, "map", Tracks.empty())
                bag.write("/radar/objects", arrival, steady)
    assert main(["inspect", "bag", "--write-params", "p.yaml"]) == 0
    written = read_sections("p.yaml")["/**/track_fuser"]
    assert not {"max_delay", "input_timeout", "lidar.time_offset"} & set(written)
    assert written.get("lidar.stamp_by_arrival", False) == by_arrival


def test_a_looped_recording_is_fused_twice(capsys):
    once = list(BagReader(bags.car_bag("once", 3.0)).messages())
    with write_bag("bag") as bag:
        for lap in (0, 3_300_000_000):
            for topic, time, message in once:
                bag.write(topic, time + lap, message)
    _, _, fused = inspect_and_replay(capsys, "/track_fuser/tracks", "--topic", "/lidar/detections")
    assert len(fused) == 2 * 30


def test_zero_stamps_and_bad_covariances(capsys):
    covariances = [np.zeros((5, 5)), np.eye(5), np.eye(5) + 2 * np.eye(5)[::-1]]
    tracks = Tracks.of([[x, 0, 0, 2, 1] for x in (0, 10, 20)], covariances)
    with write_bag("bag") as bag:
        for step in range(10):
            message = tracks_to_message(plain_factory, 0, "map", tracks)
            bag.write("/objects", bags.START + step * SECOND // 10, message)
    printed, _, fused = inspect_and_replay(capsys, "/track_fuser/tracks")
    assert "its stamps are zero" in printed
    assert "10 of 30 tracks: a variance is zero" in printed
    assert "10 of 30 tracks: covariance is not positive definite" in printed
    assert [len(message.tracks) for message in fused] == [2] * 10


@pytest.mark.parametrize(
    ("sight", "audio", "has_rig", "tolerance"),
    [
        ("boxes", None, False, 0.02),
        ("images", None, False, 0.02),
        ("boxes", "described", True, 0.05),
        (None, "bare", True, 0.5),
    ],
)
def test_room(capsys, sight, audio, has_rig, tolerance):
    bags.room_bag("bag", sight, audio)
    write_rig(paper_rig(), "rig.yaml")
    flags = ["--rig", "rig.yaml"] * has_rig
    _, _, scenes = inspect_and_replay(capsys, "/av_localiser/sources", *flags)
    [source] = [scene for scene in scenes if scene.estimates][-1].estimates
    assert np.linalg.norm(xyz(source.position) - bags.TALKER) < tolerance
    assert len(source.sources) == 3 * bool(sight) + 2 * bool(audio)


@pytest.mark.parametrize("depth", [False, True])
def test_scans(capsys, tmp_path, depth):
    bags.scan_bag("bag", depth)
    bags.write_part_stl(tmp_path / "part.stl")
    _, _, [estimate] = inspect_and_replay(capsys, "/pose_estimator/estimate", "--model", "part.stl")
    error = xyz(estimate.pose.pose.position) - bags.CAMERA_FROM_PART.translation
    assert np.linalg.norm(error) < 0.003


@pytest.mark.parametrize(
    ("make", "remedy"),
    [(bags.scan_bag, "--model"), (lambda path: bags.room_bag(path, None, "bare"), "--rig")],
)
def test_what_is_missing_is_named(capsys, tmp_path, make, remedy):
    make("bag")
    assert main(["inspect", "bag"]) == 0
    assert main(["inspect", "bag", "--write-params", "p.yaml"]) == 2
    assert remedy in capsys.readouterr().err and not (tmp_path / "p.yaml").exists()


@pytest.mark.parametrize(
    ("name", "kind", "scale"),
    [("S16LE", "<i2", 2**15), ("S32LE", "<i4", 2**31), ("F32LE", "<f4", 1)],
)
@pytest.mark.parametrize("bits", [16, 24])
def test_the_format_of_audio_without_info_is_told_by_its_samples(capsys, name, kind, scale, bits):
    write_rig(TABLE, "rig.yaml")
    samples = (np.round(talking(0)[:16_000] * 2 ** (bits - 1)) / 2 ** (bits - 1) * scale).astype(
        kind
    )
    with write_bag("bag") as bag:
        for index, chunk in enumerate(np.split(samples, 50)):
            message = bags.new("audio_common_msgs/AudioData", data=chunk.tobytes())
            bag.write("/audio", bags.START + index * SECOND // 50, message)
    _, given, scenes = inspect_and_replay(capsys, "/av_localiser/sources", "--rig", "rig.yaml")
    found = [given["/**/delay_extractor"][f"audio.{key}"] for key in ("channels", "sample_rate")]
    assert (given["/**/delay_extractor"]["audio.sample_format"], *found) == (name, 6, 16_000)
    bearing = scenes[-1].estimates[0].bearing
    assert np.arctan2(bearing.y, bearing.x) == pytest.approx(np.arctan2(0.2, 1.1), abs=0.05)


@pytest.mark.parametrize("sight", ["boxes", "images"])
def test_a_vehicles_cameras_start_no_localiser(sight):
    bags.room_bag("cameras", sight)
    with write_bag("bag") as bag:
        for topic, stamp, message in BagReader("cameras").messages():
            bag.write(topic, stamp, message)
            if topic == "/left/camera_info":
                tracks = Tracks.of([[2.0, 3.0, 0.0, 0.3, 0.3]], 0.01 * np.eye(5))
                lidar = tracks_to_message(plain_factory, stamp, "room", tracks)
                bag.write("/lidar/tracks", stamp, lidar)
    assert main(["inspect", "bag", "--write-params", "p.yaml"]) == 0
    assert main(["replay", "bag", "-o", "out", "--params-file", "p.yaml"]) == 0
    assert not [topic for topic in BagReader("out").topics if "av_localiser" in topic]
    assert main(["to-csv", "out", "-o", "fused.csv"]) == 0


def test_audio_that_is_left_out_beside_blobs_is_named(capsys):
    bags.room_bag("bag", "boxes", "bare")
    printed = inspect_and_replay(capsys, "/av_localiser/sources")[0]
    assert "audio is left out, since its sensor's place is unknown; give --rig" in printed
