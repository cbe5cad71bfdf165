import importlib
import struct

import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.ros.cdr import deserialise, serialise
from fusion_nodes.ros.definitions.library import find_schema
from fusion_nodes.ros.definitions.sources import format_msg
from fusion_nodes.ros.plain import plain_factory
from test.support.filled_messages import filled, values_of
from test.support.message_types import shipped_types

TYPES = shipped_types()


@pytest.fixture(scope="module")
def typestore():
    """rosbags' own Humble types, with ours added only for packages that it lacks."""
    typesys = pytest.importorskip("rosbags.typesys")
    store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
    missing = {}
    for name in set(TYPES) - set(store.types):
        missing.update(typesys.get_types_from_msg(format_msg(find_schema(name, {})), name))
    store.register(missing)
    return store


def ros_class(name):
    package, _, short = name.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), short)


def test_every_type_reads_back():
    for name in TYPES:
        for message in (plain_factory(name)(), filled(name), filled(name, 1)):
            assert deserialise(serialise(message), name) == message


def test_bytes_agree_with_rosbags_in_both_byte_orders(typestore):
    for name in TYPES:
        for seed in range(3):
            ours = filled(name, seed)
            theirs = typestore.deserialize_cdr(serialise(ours), name)
            assert values_of(theirs, name) == values_of(ours, name)
            assert bytes(typestore.serialize_cdr(theirs, name)) == serialise(ours)
            big_endian = bytes(typestore.serialize_cdr(theirs, name, little_endian=False))
            assert deserialise(big_endian, name) == ours


def test_bytes_defaults_and_constants_agree_with_rclpy():
    ros = pytest.importorskip("rclpy.serialization")
    compared = 0
    for name in TYPES:
        try:
            cls = ros_class(name)
        except ImportError:
            continue
        assert values_of(cls(), name) == values_of(plain_factory(name)(), name)
        for constant, value in find_schema(name, {}).constants:
            assert getattr(cls, constant, value) == value
        theirs, ours = filled(name, factory=ros_class), filled(name)
        assert deserialise(ros.serialize_message(theirs), name) == ours
        assert values_of(ros.deserialize_message(serialise(ours), cls), name) == values_of(
            ours, name
        )
        assert serialise(theirs) == serialise(ours)
        compared += 1
    assert compared > 50


def test_known_bytes():
    header = plain_factory("std_msgs/msg/Header")(frame_id="map")
    header.stamp.sec, header.stamp.nanosec = np.int64(1), 2
    assert serialise(header) == b"\0\1\0\0" + struct.pack("<iII", 1, 2, 4) + b"map\0"


def test_defaults_are_not_shared():
    first, second = (plain_factory("geometry_msgs/msg/PoseWithCovariance")() for _ in range(2))
    first.covariance[0] = first.pose.position.x = 1.0
    assert (second.covariance[0], second.pose.position.x, second.pose.orientation.w) == (0, 0, 1)
    assert first != second


def test_a_fixed_array_of_the_wrong_length_is_not_padded():
    with pytest.raises(InputError, match="36 values"):
        serialise(plain_factory("geometry_msgs/msg/PoseWithCovariance")(covariance=[1.0]))


def test_bytes_of_another_type_are_refused():
    with pytest.raises(InputError, match="do not fit"):
        deserialise(serialise(filled("geometry_msgs/msg/Pose")), "geometry_msgs/msg/Point")
    with pytest.raises(InputError, match="do not fit"):
        deserialise(b"\0\1\0\0\xff\xff\xff\xff", "tf2_msgs/msg/TFMessage")
