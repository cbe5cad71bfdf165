"""The localiser's pipeline, from messages to messages."""

import dataclasses

import numpy as np
import pytest

from fusion_nodes.audiovisual.io.blob_messages import DETECTIONS_2D, POINT, blobs_to_message
from fusion_nodes.audiovisual.io.delay_messages import delays_to_message
from fusion_nodes.audiovisual.io.source_messages import scene_from_message, scene_to_message
from fusion_nodes.audiovisual.simulation.room import walk
from fusion_nodes.errors import InputError
from fusion_nodes.files.rig_file import write_rig
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.ros.camera_info import lens_from_camera_info
from fusion_nodes.ros.cdr import serialise
from fusion_nodes.ros.common import header_message, point_message, tf_message, xyz
from fusion_nodes.ros.images import IMAGE
from fusion_nodes.ros.plain import plain_factory as factory
from fusion_nodes.sensors.mistakes import BODY_FROM_OPTICAL
from fusion_nodes.streams.stamps import SECOND
from fusion_nodes.streams.status import ERROR
from test.audiovisual.scenes import FRAME, PLACE, RIG, START, exact_blobs, exact_delays, frames_of
from test.support.driver import Driven, levels_of, with_rig
from test.support.foreign_bags import camera_info
from test.support.markers import checked_markers


def pipeline(**given):
    named = {k.replace("__", "."): v for k, v in given.items()}
    return Driven("av_localiser", with_rig("av_localiser", named))


def messages_of(frames):
    for frame in frames:
        for blobs in frame.blobs:
            yield (
                f"{blobs.camera}/blobs",
                blobs_to_message(factory, blobs, frame.stamp, blobs.camera),
            )
        for name, delays in frame.delays.items():
            yield f"{name}/delays", delays_to_message(factory, delays, frame.stamp, "room")


def play(node, messages):
    """Return what is published, by topic."""
    published = {}
    for topic, message in [
        *(out for entry in messages for out in node.receive(*entry)),
        *node.flush(),
    ]:
        published.setdefault(topic, []).append(message)
    return published


def last_place(published):
    return xyz(published["~/pose"][-1].pose.pose.position)


def test_sources_pose_tf_and_markers_are_published():
    published = play(pipeline(publish_tf=True), messages_of(frames_of(RIG, walk, 12)))
    sources = published["~/sources"][-1]
    assert (len(published["~/sources"]), sources.header.frame_id, sources.speaker_id) == (
        12,
        "room",
        "1",
    )
    assert last_place(published) == pytest.approx(walk(0.44), abs=0.04)
    assert serialise(scene_to_message(factory, scene_from_message(sources), "room")) == serialise(
        sources
    )
    assert [link.child_frame_id for link in published["/tf"][-1].transforms] == [
        "speaker",
        "source_1",
    ]
    drawn = {marker.ns for marker in checked_markers(published["~/markers"][-1])}
    assert drawn == {"fused", "video", "audio", "ids", "trails", "rig", "sensor names"}


def test_neither_arrival_order_nor_markers_change_the_result():
    messages, blind = list(messages_of(frames_of(RIG, walk, 6))), pipeline()
    blind.markers = False
    by_topic = sorted(messages, key=lambda entry: entry[0], reverse=True)
    assert play(blind, by_topic)["~/sources"] == play(pipeline(), messages)["~/sources"]


def test_after_a_rewind_a_blob_and_a_delay_are_used_together():
    lone, together = exact_blobs(RIG, PLACE)[0], []
    early = [("left/blobs", blobs_to_message(factory, lone, s * SECOND, "")) for s in range(20, 25)]
    for stamp in range(SECOND, SECOND + 4 * FRAME, FRAME):
        delay = exact_delays(RIG, PLACE)[1]
        together.append(("left/blobs", blobs_to_message(factory, lone, stamp, "")))
        together.append(("side/delays", delays_to_message(factory, delay, stamp, "")))
    first = play(pipeline(), early + together)["~/sources"][-4]
    (source,) = scene_from_message(first).estimates
    assert source.sensors == {"left": SECOND, "side": SECOND}
    assert source.position == pytest.approx(PLACE, abs=0.05)


def test_a_new_rig_does_not_keep_the_old_rigs_time_offset(tmp_path):
    late = RIG.with_camera("left", dataclasses.replace(RIG.cameras["left"], time_offset=-0.25))
    write_rig(late, tmp_path / "late.yaml")
    write_rig(RIG, tmp_path / "prompt.yaml")
    runner = pipeline(rig=str(tmp_path / "late.yaml")).runner
    changed = runner.build({**runner.pipeline.settings.given, "rig": str(tmp_path / "prompt.yaml")})
    offsets = [each.settings.values["left.time_offset"] for each in (runner.pipeline, changed)]
    assert offsets == [-0.25, 0.0]


def test_a_late_camera_with_its_time_offset_counts_and_does_not_lag():
    frames = list(frames_of(RIG, walk, 25))
    messages = [
        entry
        for frame in frames
        for entry in (
            *messages_of([dataclasses.replace(frame, blobs=frame.blobs[1:])]),
            (
                "left/blobs",
                blobs_to_message(factory, frame.blobs[0], frame.stamp + SECOND // 10, ""),
            ),
        )
    ]
    corrected = play(pipeline(left__time_offset=-0.1), messages)
    assert corrected["~/sources"] == play(pipeline(), messages_of(frames))["~/sources"]


def test_silence_of_all_sensors_clears_the_sources():
    node = pipeline()
    for topic, message in messages_of(frames_of(RIG, walk, 3)):
        node.receive(topic, message, arrival=START)
    published = dict(node.tick(START + 2 * SECOND))
    assert "~/sources" not in published
    assert levels_of(published["/diagnostics"])["output"] == ERROR
    assert checked_markers(published["~/markers"]) == []


@pytest.mark.parametrize("change", [{"coast_time": 0.7}, {"max_delay": 0.2, "tf_prefix": "a"}])
def test_a_change_of_parameters_keeps_ids(change):
    def names(messages):
        published = [each for message in messages for each in node.receive(*message)]
        return [[e.id for e in m.estimates] for topic, m in published if topic == "~/sources"]

    node, messages = pipeline(), list(messages_of(frames_of(RIG, walk, 40)))
    node.pipeline.localiser._tracker._last_id = 6
    assert names(messages[: len(messages) // 2])[-1] == ["7"]
    node.change(change)
    assert set(map(tuple, names(messages[len(messages) // 2 :]))) == {("7",)}


def detections(stamp, pixel):
    def box(label, centre):
        result = factory("vision_msgs/msg/ObjectHypothesisWithPose")()
        result.hypothesis.class_id, result.hypothesis.score = label, 0.9
        detection = factory("vision_msgs/msg/Detection2D")(results=[result])
        detection.bbox.center.position.x, detection.bbox.center.position.y = centre
        detection.bbox.size_x, detection.bbox.size_y = 30.0, 40.0
        return detection

    boxes = [box("lamp", (pixel[0] + 60, pixel[1])), box("face", (pixel[0], pixel[1] - 10))]
    return factory(DETECTIONS_2D)(header=header_message(factory, stamp, ""), detections=boxes)


def point(stamp, pixel):
    return factory(POINT)(
        header=header_message(factory, stamp, ""), point=point_message(factory, [*pixel, 0])
    )


def image(stamp, pixel):
    rows, columns = np.mgrid[:576, :720]
    disc = (255 * (np.hypot(columns - pixel[0], rows - pixel[1]) < 5)).astype(np.uint8)
    layout = {"height": 576, "width": 720, "step": 720, "encoding": "mono8"}
    return factory(IMAGE)(header=header_message(factory, stamp, ""), data=disc.tobytes(), **layout)


@pytest.mark.parametrize(
    ("kind", "build"), [(DETECTIONS_2D, detections), (POINT, point), (IMAGE, image)]
)
def test_what_detectors_and_cameras_already_publish(kind, build):
    choices = {"labels": ["face"], "box_point": [0.5, 0.75]}
    node = pipeline(
        **{f"{name}.{key}": value for name in RIG.cameras for key, value in choices.items()}
    )
    messages = [
        (f"{n}/blobs", build(START, c.project(PLACE)), kind) for n, c in RIG.cameras.items()
    ]
    published = play(node, messages)
    assert len(published["~/sources"][-1].estimates) == 1
    assert last_place(published) == pytest.approx(PLACE, abs=0.005)


def test_a_covariance_that_is_empty_takes_pixel_sd_and_one_of_the_wrong_length_is_refused():
    messages = list(messages_of(frames_of(RIG, lambda time: PLACE, 1)))
    messages[0][1].blobs[0].covariance, messages[1][1].blobs[0].covariance = [], [1.0, 2.0, 3.0]
    node = pipeline()
    (source,) = scene_from_message(play(node, messages)["~/sources"][0]).estimates
    assert set(source.sensors) == {"left", "back", "front", "side"}
    assert [sensor for sensor, _ in node.rejections.counts] == ["right"]


def live(suffix, turn, **given):
    """A node whose cameras' frames are turned from the optical ones, and what it publishes."""
    names = ["left", "right"]
    node = pipeline(live_cameras=names, rig_frame="room", **given)
    messages = [
        (f"{b.camera}/blobs", blobs_to_message(factory, b, START, ""))
        for b in exact_blobs(RIG, PLACE)
    ]
    for name in names:
        lens = RIG.cameras[name].lens
        messages.append(
            (f"{name}/camera_info", camera_info(START, name + suffix, lens.size, lens.matrix))
        )
    poses = [(name + suffix, RIG.cameras[name].rig_from_camera @ turn) for name in names]
    assert not any(node.receive(*entry) for entry in messages)
    return node, play(node, [("/tf_static", tf_message(factory, 0, "room", poses))])


def test_live_cameras_wait_for_camera_info_and_tf():
    assert last_place(live("_optical", Transform.identity())[1]) == pytest.approx(PLACE, abs=1e-3)


def test_live_cameras_in_body_frames_are_refused_until_their_axes_are_stated():
    turn = BODY_FROM_OPTICAL.inverse()
    node, published = live("_link", turn)
    assert list(published) == ["/diagnostics"]
    assert ["axes: body" in cause for _, cause in node.rejections.counts] == [True, True]
    _, published = live("_link", turn, left__axes="body", right__axes="body")
    assert last_place(published) == pytest.approx(PLACE, abs=1e-3)


def test_camera_info_of_a_cropped_and_binned_image():
    info = camera_info(START, "", (720, 576), RIG.cameras["left"].lens.matrix)
    info.binning_x = info.binning_y = 2
    info.roi.x_offset, info.roi.y_offset, info.roi.width, info.roi.height = 100, 88, 400, 300
    lens = lens_from_camera_info(info)
    assert lens.size == (200, 150)
    assert lens.project(np.array([0.1, 0.0]))[0] == pytest.approx([160, 100])


def test_on_a_moving_rig_a_person_who_stands_still_does_not_move():
    node, messages = pipeline(fixed_frame="odom"), []
    far = np.array([5e5, 5e6, 0.0])
    for index in range(40):
        stamp, pose = (
            START + index * FRAME,
            Transform.planar(far[0] + 0.02 * index, far[1], 0.004 * index),
        )
        for blobs in exact_blobs(RIG, pose.inverse().apply(far + PLACE)):
            messages.append((f"{blobs.camera}/blobs", blobs_to_message(factory, blobs, stamp, "")))
        messages.append(("/tf", tf_message(factory, stamp, "odom", [("room", pose)])))
    sources = play(node, messages)["~/sources"][-1]
    assert sources.header.frame_id == "odom"
    assert xyz(sources.estimates[0].position) - far == pytest.approx(PLACE, abs=1e-3)
    assert xyz(sources.estimates[0].velocity) == pytest.approx(np.zeros(3), abs=0.01)


def test_without_the_transform_nothing_is_published_and_both_frames_are_named():
    node = pipeline(fixed_frame="odom")
    assert "~/sources" not in play(node, messages_of(frames_of(RIG, walk, 2)))
    (line,) = node.rejections.lines()
    assert "odom" in line and "room" in line


def test_diagnostics_give_the_parameter_that_corrects_a_late_camera():
    def frames():
        delayed = frames_of(RIG, lambda time: walk(time - 0.2), 150, seed=1)
        for frame, other in zip(frames_of(RIG, walk, 150), delayed, strict=True):
            yield dataclasses.replace(frame, blobs=[*frame.blobs[:2], other.blobs[2]])

    node = pipeline()
    node.markers = False
    statuses = play(node, messages_of(frames()))["/diagnostics"][-1].status
    (status,) = [status for status in statuses if "time_offset" in status.message]
    values = {each.key: each.value for each in status.values}
    assert status.name.endswith("health of back")
    assert float(values["correction time"]) == pytest.approx(-0.2, abs=0.03)
    assert values["remedy"] == f"back: {{time_offset: {float(values['correction time'])}}}"


@pytest.mark.parametrize("node", ["av_localiser", "delay_extractor"])
def test_a_node_is_refused_without_a_rig(node):
    with pytest.raises(InputError, match="no rig is named"):
        Driven(node)
