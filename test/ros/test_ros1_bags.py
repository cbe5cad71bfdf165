"""ROS 1 bags, and other layouts of the types that the nodes read."""

import struct

import pytest
from rosbags.convert import convert
from rosbags.rosbag1 import Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from fusion_nodes.errors import InputError
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.ros.definitions.library import find_schema
from fusion_nodes.ros.definitions.schema import parse_msg
from fusion_nodes.ros.definitions.sources import format_msg
from fusion_nodes.ros.plain import PlainFactory

PACKINGS = (None, "BZ2", "LZ4")
PARTS = {
    "std_msgs/Header": "uint32 seq; time stamp; string frame_id",
    "sensor_msgs/RegionOfInterest": "uint32 x_offset; uint32 y_offset; uint32 height;"
    "uint32 width; bool do_rectify",
    "vision_msgs/Detection2D": "Header header; ObjectHypothesisWithPose[] results;"
    "BoundingBox2D bbox; uint8[] source_img",
    "vision_msgs/ObjectHypothesisWithPose": "int64 id; float64 score;"
    "geometry_msgs/PoseWithCovariance pose",
    "vision_msgs/BoundingBox2D": "geometry_msgs/Pose2D center; float64 size_x; float64 size_y",
    "geometry_msgs/Pose2D": "float64 x; float64 y; float64 theta",
    "geometry_msgs/PoseWithCovariance": "Pose pose; float64[36] covariance",
    "geometry_msgs/Pose": "Point position; Quaternion orientation",
    "geometry_msgs/Point": "float64 x; float64 y; float64 z",
    "geometry_msgs/Quaternion": "float64 x; float64 y; float64 z; float64 w",
}
INFO = """Header header; uint32 height; uint32 width; string distortion_model; float64[] D
float64[9] K; float64[9] R; float64[12] P; uint32 binning_x; uint32 binning_y
RegionOfInterest roi"""


def connect(writer, topic, kind, text):
    sections = [f"\n{'=' * 80}\nMSG: {name}\n{body}" for name, body in PARTS.items()]
    store = get_typestore(Stores.EMPTY)
    store.register(get_types_from_msg("".join([text, *sections, "\n"]).replace(";", "\n"), kind))
    return writer.add_connection(topic, kind, typestore=store)


def ros1_bag(path, packing=None, count=4):
    """Bytes are packed here as ROS 1's documentation says, so that they owe nothing to a codec."""
    writer = Writer(path)
    writer.chunk_threshold = 2000
    if packing:
        writer.set_compression(Writer.CompressionFormat[packing])
    with writer:
        info = connect(writer, "camera_info", "sensor_msgs/msg/CameraInfo", INFO)
        listed = "Header header; Detection2D[] detections"
        boxes = connect(writer, "/boxes", "vision_msgs/msg/Detection2DArray", listed)
        for second in range(1, count + 1):
            header = struct.pack("<4I4s", 77, second, 5, 4, b"left")
            size = struct.pack("<3I9sI", 480, 640, 9, b"plumb_bob", 0)
            writer.write(info, second, header + size + struct.pack("<30d25x", *range(30)))
            result = struct.pack("<Iqd344x", 1, 3, 0.9)
            box = struct.pack("<5dI", 320, 240, 0, 30, 40, 0)
            writer.write(boxes, second, header + struct.pack("<I", 1) + header + result + box)
    return path


def assert_is_read(bag):
    (_, _, info), (_, _, boxes), *_ = bag.messages()
    assert (info.header.stamp.sec, info.header.frame_id, info.width) == (1, "left", 640)
    assert (info.k.tolist(), info.p[-1]) == (list(range(9)), 29)
    [found] = boxes.detections
    assert (found.results[0].hypothesis.class_id, found.results[0].hypothesis.score) == ("3", 0.9)
    assert (found.bbox.center.position.y, found.bbox.size_x, found.id) == (240, 30, "")


@pytest.mark.parametrize("packing", PACKINGS)
def test_a_ros1_bag_reads_as_ros2s_types(tmp_path, packing):
    bag = BagReader(ros1_bag(tmp_path / "a.bag", packing, 30))
    assert_is_read(bag)
    assert [time for _, time, _ in bag.raw(["/camera_info"])] == list(range(1, 31))
    assert not bag.warnings and not bag.rejections.total


def test_a_converted_bag_reads_alike(tmp_path):
    source = ros1_bag(tmp_path / "a.bag")
    convert([source], tmp_path / "new", "sqlite3", 8, None, "file", None, None, (), (), (), ())
    assert_is_read(BagReader(tmp_path / "new"))


@pytest.mark.parametrize("packing", PACKINGS)
def test_a_killed_recorders_bag_gives_its_start(tmp_path, packing):
    path = ros1_bag(tmp_path / "a.bag.active", packing, 200)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    bag = BagReader(tmp_path)
    times = [time for _, time, _ in bag.messages(["/boxes"])]
    assert len(times) > 60 and times == list(range(1, len(times) + 1))
    assert "cut short" in bag.warnings[0]


def redefined_bag(path, old, new):
    """One track, whose definition has `new` in place of `old`."""
    name = "fusion_nodes/msg/EllipseTrack"
    text = format_msg(find_schema(name, {}))
    assert old in text
    make = PlainFactory({name: parse_msg(name, text.replace(old, new))})
    with write_bag(path) as bag:
        bag.write("/lidar", 1, make(f"{name}Array")(tracks=[make(name)(half_length=2.5)]))
    return BagReader(path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("half_width", "half_breadth", "lacks the field half_width"),
        ("string label", "string[] label", r"label as string\[\], where string is needed"),
    ],
)
def test_a_definition_that_does_not_fit_is_named_with_its_topic(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=f"topic /lidar: .* EllipseTrack .*{cause}"):
        list(redefined_bag(tmp_path / "bag", old, new).messages())


@pytest.mark.parametrize(
    ("old", "new"),
    [("string label", "string label\nint8 extra"), ("float64 half_length", "float32 half_length")],
)
def test_a_field_more_or_of_another_width_does_no_harm(tmp_path, old, new):
    [(_, _, message)] = redefined_bag(tmp_path / "bag", old, new).messages()
    assert message.tracks[0].half_length == 2.5
