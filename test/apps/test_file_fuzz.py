"""Damage good files at random: a parser may refuse them with `InputError`, and do nothing else.

`FUZZ_ROUNDS=20000 pytest test/files/test_fuzz.py` runs for longer.
"""

import contextlib
import os
import random

import numpy as np
import pytest

from fusion_nodes.errors import InputError
from fusion_nodes.files.parameter_file import load_parameters
from fusion_nodes.files.tables import read_table
from fusion_nodes.files.yaml_file import read_yaml
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.ros.cdr import deserialise, serialise
from fusion_nodes.ros.definitions.schema import parse_msg
from fusion_nodes.ros.definitions.sources import parse_embedded
from fusion_nodes.ros.plain import PlainFactory
from fusion_nodes.tracks.io.foreign_tracks import READERS, tracks_from_boxes
from fusion_nodes.tracks.io.kitti import read_kitti
from test.files import test_parameter_file, test_tables
from test.ros.test_bags import mcap_bag, numbered
from test.ros.test_definitions import IDL, MSG
from test.ros.test_ros1_bags import PACKINGS, ros1_bag
from test.support.filled_messages import filled
from test.tracks.io import test_kitti

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "200"))
TOKENS = [
    *(bytes([byte]) for byte in b"\0\n\r\t ,;\"'#:-.[]{}<>&*!|=/()\xff\x7f"),
    *(word.encode() for word in ["nan", "inf", "1e308", "9" * 5000, "−", "٣", "²", "\u2028", "<<"]),
    b"\xff\xff\xff\xff",
    b"\xff\xff\xff\xff\xff\xff\xef\x7f",
    b"\0\0\0\0\0\0\xf8\x7f",
]

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def damaged(data, rng, keep_length):
    data = bytearray(data)
    # Most of a database is empty space, where damage would test nothing.
    places = np.flatnonzero(np.frombuffer(data, np.uint8).copy())
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = int(rng.choice(places))
        token = rng.choice([rng.choice(TOKENS), rng.randbytes(1), data[at // 2 : at // 2 + 9]])
        data[at : at + (len(token) if keep_length else rng.choice([0, 1, 7]))] = token
    return bytes(data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data)


def fuzz(samples, parse, path=None, keep_length=False, rounds=ROUNDS):
    rng, accepted = random.Random(0), 0
    for _ in range(rounds):
        sample = rng.choice(samples)
        data = damaged(sample if isinstance(sample, bytes) else sample.encode(), rng, keep_length)
        if path:
            path.write_bytes(data)
        with contextlib.suppress(InputError):
            parse(path or data)
            accepted += 1
    assert 0 < accepted < rounds


def test_table_reader(tmp_path):
    def parse(path):
        table = read_table(path, ["time", "x"])
        stamps, values = table.times(), table.angles("x")
        table.text("track_id", ""), table.covariances("x")
        for _, rows in table.steps(stamps):
            assert (np.abs(values[rows]) <= 1e9).all()

    fuzz(list(test_tables.SAME.values()), parse, tmp_path / "f")


def test_kitti_reader(tmp_path):
    def parse(path):
        assert all(np.isfinite(tracks.mean).all() for _, tracks in read_kitti(path))

    fuzz([test_kitti.AHEAD, f"{test_kitti.AHEAD} 3\n{test_kitti.DONT_CARE}"], parse, tmp_path / "f")


@pytest.mark.parametrize("parse", [read_yaml, lambda path: load_parameters(path, "fuser")])
def test_yaml(tmp_path, parse):
    merges = 'a: &a {b: [1, "\\u00e9"]}\nc: {<<: *a}\nd: |\n  text\n'
    fuzz([test_parameter_file.VALUES, test_parameter_file.SECTIONS, merges], parse, tmp_path / "f")


@pytest.mark.parametrize(
    ("encoding", "text"), [("ros2msg", MSG), ("ros2idl", IDL)], ids=["msg", "idl"]
)
def test_definitions(encoding, text):
    def parse(data):
        schemas = parse_embedded("shop/msg/Crate", encoding, data.decode(errors="replace"))
        cls = PlainFactory({"shop/msg/Part": parse_msg("shop/Part", ""), **schemas})("shop/Crate")
        deserialise(serialise(cls()), cls)

    fuzz([text], parse)


@pytest.mark.parametrize("name", READERS)
def test_messages_of_other_packages(name):
    def parse(data):
        boxes = READERS[name](deserialise(data, name))
        tracks = tracks_from_boxes(boxes, np.eye(3)[[1, 2, 0]], lambda reason: None)
        assert tracks.covariance.shape == (len(tracks), 8, 8)

    fuzz([serialise(filled(name, seed)) for seed in range(4)], parse, keep_length=True)


def read_bag(path):
    for topic, time, _ in BagReader(path).messages():
        assert isinstance(topic, str) and isinstance(time, int)


def test_sqlite(tmp_path):
    with write_bag(tmp_path / "bag") as bag:
        for time in range(20):
            bag.write("/tf", time, filled("tf2_msgs/msg/TFMessage", time))
    fuzz([(tmp_path / "bag" / "bag_0.db3").read_bytes()], read_bag, tmp_path / "f", True)


def test_mcap(tmp_path):
    samples = [
        mcap_bag(tmp_path / "f", enumerate(numbered(6, 9)), chunk_size=99, **options).read_bytes()
        for options in (
            {},
            {"compression": "ZSTD"},
            {"compression": "LZ4"},
            {"use_chunking": False},
        )
    ]
    fuzz(samples, read_bag, tmp_path / "f", True)


def test_ros1(tmp_path):
    samples = [ros1_bag(tmp_path / f"{packing}.bag", packing).read_bytes() for packing in PACKINGS]
    fuzz(samples, read_bag, tmp_path / "f", True, ROUNDS // 3)


def test_metadata_never_stops_a_bag_from_being_read(tmp_path):
    with write_bag(tmp_path / "bag") as bag:
        bag.write("/tf", 1, filled("tf2_msgs/msg/TFMessage"))
    metadata, rng = tmp_path / "bag" / "metadata.yaml", random.Random(0)
    sample = metadata.read_bytes()
    for _ in range(ROUNDS):
        metadata.write_bytes(damaged(sample, rng, False))
        assert len(list(BagReader(tmp_path / "bag").raw())) == 1
