import math
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE, checked_covariances
from fusion_nodes.ros.cdr import deserialise, serialise
from fusion_nodes.ros.common import header_message
from fusion_nodes.ros.plain import plain_factory, type_name_of
from fusion_nodes.tracks.core import tracks as t
from fusion_nodes.tracks.core.tracks import MAX_TRACKS, Tracks
from fusion_nodes.tracks.io.foreign_outputs import WRITERS
from fusion_nodes.tracks.io.foreign_tracks import BAD_QUATERNION, READERS, tracks_from_boxes

AUTOWARE = ["autoware_perception_msgs", "autoware_auto_perception_msgs"]
BODY_FROM_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])


def new(name, **fields):
    return plain_factory(name)(**fields)


def set_xyz(vector, values):
    vector.x, vector.y, vector.z = values


def set_pose(pose, position, yaw):
    set_xyz(pose.position, position)
    pose.orientation.z, pose.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)


def read(message, *arguments):
    name = type_name_of(message)
    return tracks_from_boxes(READERS[name](deserialise(serialise(message), name)), *arguments)


def detection(position=(10, 2, 1), yaw=0.0, size=(4, 2, 1.5), results=()):
    made = new("vision_msgs/Detection3D")
    set_pose(made.bbox.center, position, yaw)
    set_xyz(made.bbox.size, size)
    for label, score, variances in results:
        result = new("vision_msgs/ObjectHypothesisWithPose")
        result.hypothesis.class_id, result.hypothesis.score = label, score
        result.pose.covariance = np.diag(variances).ravel()
        made.results.append(result)
    return made


def detections(*members):
    return new("vision_msgs/Detection3DArray", detections=list(members))


def autoware(package=AUTOWARE[0], kind="TrackedObject"):
    """A car at (10, 2) that drives along +y at 5 m/s; returns the list and the car."""
    car = new(f"{package}/{kind}", existence_probability=0.75)
    classify = plain_factory(f"{package}/ObjectClassification")
    car.classification = [classify(2, 0.25), classify(1, 0.75)]
    set_xyz(car.shape.dimensions, (4, 2, 1.5))
    motion = car.kinematics
    motion.orientation_availability = motion.AVAILABLE
    set_pose(motion.pose_with_covariance.pose, (10, 2, 1), math.pi / 2)
    motion.pose_with_covariance.covariance = np.diag([0.1, 0.2, 0.3, 0, 0, 0.01]).ravel()
    motion.twist_with_covariance.twist.linear.x = 5.0
    motion.twist_with_covariance.covariance = np.diag([1.0, 0.04, 0, 0, 0, 0]).ravel()
    return new(f"{package}/{kind}s", objects=[car]), car


def radar(position_triangle=(1, 0.2, 0, 2, 0, 0)):
    track = new("radar_msgs/RadarTrack", classification=32002)
    track.uuid.uuid[15] = 7
    set_xyz(track.position, (30, -1, 0))
    set_xyz(track.velocity, (-3, 0.5, 0))
    track.position_covariance = position_triangle
    return new("radar_msgs/RadarTracks", tracks=[track])


def test_detection_takes_semi_axes_and_its_best_hypothesis():
    results = [("van", 0.2, [9] * 6), ("car", 0.8, [0.1, 0.2, 0.3, 1, 1, 0.01])]
    tracks = read(detections(detection(yaw=0.3, results=results)))
    assert tracks.mean[0, :5] == pytest.approx([10, 2, 0.3, 2, 1])
    assert np.diag(tracks.covariance[0]) == pytest.approx([0.1, 0.2, 0.01, 0, 0, 0, 0, 0])
    assert (tracks.labels[0], tracks.score[0], *tracks.vertical[0]) == ("car", 0.8, 1, 1.5)
    assert tracks.flags[0] == t.Z_KNOWN | t.HEIGHT_KNOWN | t.SCORE_KNOWN


def test_defaults_are_not_taken_for_measurements():
    tracks = read(detections(detection(position=(3, 4, 0), size=(0, 0, 0))))
    assert tracks.flags[0] == t.AXIS_UNKNOWN | t.SIZE_UNKNOWN
    assert not tracks.covariance.any()


def test_box_in_an_optical_frame_is_stood_upright():
    box = detection((1, 0.5, 10), size=(2, 1.5, 4), results=[("", 0.5, [0.1, 0.2, 3, 1, 0.02, 1])])
    tracks = read(detections(box), BODY_FROM_OPTICAL)
    assert tracks.mean[0, :5] == pytest.approx([10, -1, -math.pi / 2, 1, 2])
    assert tracks.vertical[0] == pytest.approx([-0.5, 1.5])
    assert np.diag(tracks.covariance[0])[:3] == pytest.approx([3, 0.1, 0.02])


def test_zero_quaternion_costs_only_its_own_object():
    bad, reasons = detection(), []
    bad.bbox.center.orientation.w = 0.0
    tracks = read(detections(detection((1, 0, 0)), bad, detection((3, 0, 0))), None, reasons.append)
    assert tracks.mean[:, 0].tolist() == [1, 3]
    assert reasons == [BAD_QUATERNION]


def test_radar_gives_no_yaw_size_or_score():
    tracks = read(radar())
    assert tracks.flags[0] == t.AXIS_UNKNOWN | t.SIZE_UNKNOWN | t.VELOCITY_KNOWN
    assert tracks.mean[0, [0, 1, 5, 6]].tolist() == [30, -1, -3, 0.5]
    assert tracks.covariance[0, :2, :2] == pytest.approx(np.array([[1, 0.2], [0.2, 2]]))
    assert (tracks.ids[0], tracks.labels[0]) == ("0" * 31 + "7", "truck")


def test_unused_height_of_a_tilted_radar_stays_out_of_the_plane():
    pitched = Rotation.from_euler("y", 3, degrees=True).as_matrix()
    tracks = read(radar((1, 0, 0, 2, 0, np.inf)), pitched)
    assert np.diag(tracks.covariance[0])[:2] == pytest.approx([1, 2], rel=0.01)
    assert not tracks.has(t.Z_KNOWN)[0]


@pytest.mark.parametrize("package", AUTOWARE)
def test_autoware_twist_is_turned_out_of_the_objects_frame(package):
    tracks = read(autoware(package)[0])
    assert tracks.mean[0] == pytest.approx([10, 2, math.pi / 2, 2, 1, 0, 5, 0])
    assert np.diag(tracks.covariance[0])[5:7] == pytest.approx([0.04 + 25 * 0.01, 1.0])
    assert tracks.has(t.HEADING_KNOWN)[0] and not tracks.has(t.YAW_RATE_KNOWN)[0]
    assert (tracks.labels[0], tracks.score[0]) == ("car", 0.75)


def test_older_autoware_has_its_orientation_flag_before_the_twist():
    pose_size = (7 + 36) * 8
    for package, offset in zip(AUTOWARE, (pose_size + 2 * (6 + 36) * 8, pose_size), strict=True):
        kinematics = autoware(package)[1].kinematics
        assert serialise(kinematics)[4 + offset] == kinematics.AVAILABLE


def test_unused_sideways_speed_leaves_the_forward_one_usable():
    message, car = autoware()
    set_pose(car.kinematics.pose_with_covariance.pose, (10, 2, 1), math.pi / 4)
    car.kinematics.twist_with_covariance.covariance[7] = sys.float_info.max
    covariance = read(message).covariance[:, 5:7, 5:7]
    assert not checked_covariances(covariance)[1].any()
    smallest, largest = np.linalg.eigvalsh(covariance[0])
    assert smallest == pytest.approx(1.0) and largest > 1e5


def test_detected_objects_obey_their_has_fields():
    message, car = autoware(kind="DetectedObject")
    tracks = read(message)
    assert not tracks.has(t.VELOCITY_KNOWN)[0] and not tracks.covariance.any()
    car.kinematics.has_twist = car.kinematics.has_position_covariance = True
    tracks = read(message)
    assert tracks.mean[0, t.VY] == pytest.approx(5) and tracks.covariance[0, 0, 0] == 0.1
    assert not tracks.covariance[0, 5:, 5:].any()


def test_cylinders_and_polygons_become_boxes():
    message, car = autoware()
    car.shape.type = car.shape.CYLINDER
    set_xyz(car.shape.dimensions, (0.6, 0, 1.8))
    assert read(message).mean[0, 3:5] == pytest.approx([0.3, 0.3])
    car.shape.type = car.shape.POLYGON
    point = plain_factory("geometry_msgs/Point32")
    car.shape.footprint.points = [point(0, -1), point(4, 0), point(0, 1)]
    assert read(message).mean[0, :5] == pytest.approx([10, 4, math.pi / 2, 2, 1])


@pytest.mark.parametrize("name", READERS)
def test_empty_lists_and_the_limit(name):
    message = new(name)
    assert len(tracks_from_boxes(READERS[name](message))) == 0
    setattr(message, message.__slots__[1], [None] * (MAX_TRACKS + 1))
    with pytest.raises(InputError, match=str(MAX_TRACKS)):
        READERS[name](message)


@pytest.mark.parametrize("name", WRITERS)
def test_what_is_written_reads_back(name):
    covariance = np.diag([0.1, 0.2, 0.01, 0.04, 0.01, 0.5, 0.3, 0.02])
    covariance[0, 2] = covariance[2, 0] = 0.005
    known = t.HEADING_KNOWN | t.VELOCITY_KNOWN | t.YAW_RATE_KNOWN | t.Z_KNOWN | t.SCORE_KNOWN
    tracks = Tracks.of(
        [[10, 2, 2.5, 2, 1, -3, 4, 0.1], [5, 5, 1, 9, 9, 9, 9, 9]],
        covariance,
        ids=["1", "2"],
        flags=[known, t.AXIS_UNKNOWN | t.SIZE_UNKNOWN],
        z=[0.5, 9],
        z_variance=0.3,
        score=[0.5, 0.9],
        labels=["car", ""],
    )
    header = header_message(plain_factory, 5, "map")
    back = read(WRITERS[name](plain_factory, header, tracks))
    values = 5 if "vision" in name else 8
    assert back.mean[0, :values] == pytest.approx(tracks.mean[0, :values])
    assert back.covariance[0, :3, :3] == pytest.approx(covariance[:3, :3])
    assert (back.labels[0], back.score[0], back.vertical[0, 0]) == ("car", 0.5, 0.5)
    assert back.flags[1] & ~(t.VELOCITY_KNOWN | t.SCORE_KNOWN) == t.AXIS_UNKNOWN | t.SIZE_UNKNOWN
    assert not back.has(t.VELOCITY_KNOWN)[1] or back.covariance[1, 5, 5] == UNUSED_VARIANCE
    assert back.ids[0] != back.ids[1] and back.score[1] == ("autoware" in name)
    assert len(read(WRITERS[name](plain_factory, header, Tracks.empty()))) == 0
