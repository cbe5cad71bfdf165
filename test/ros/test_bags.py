import shutil
import sqlite3
import sys
import tracemalloc
from contextlib import closing

import pytest
import yaml
from mcap import writer as mcap
from mcap.records import Chunk
from mcap.stream_reader import StreamReader

from fusion_nodes.errors import InputError
from fusion_nodes.ros.bags.chunks import Block, in_time_order
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.ros.cdr import deserialise, serialise
from fusion_nodes.ros.plain import plain_factory
from test.support.filled_messages import filled, values_of

STRING = "std_msgs/msg/String"
TRACKS = "fusion_nodes/msg/EllipseTrackArray"


def text(content):
    return plain_factory(STRING)(data=content)


def numbered(count, size):
    """Texts that do not compress to nothing."""
    return [str(7**number % 10**40).ljust(size, "x") for number in range(count)]


def texts_of(bag):
    return [message.data for _, _, message in bag.messages()]


def sqlite_bag(path, texts):
    with write_bag(path) as bag:
        for time, content in enumerate(texts):
            bag.write("/a", time, text(content))
    return path / f"{path.name}_0.db3"


def mcap_bag(path, records, definition="string data", compression="NONE", kind=STRING, **options):
    """Write (time, text) records with the reference library."""
    with path.open("wb") as file:
        writer = mcap.Writer(file, compression=mcap.CompressionType[compression], **options)
        writer.start("ros2")
        schema = writer.register_schema(kind, "ros2msg", definition.encode())
        channel = writer.register_channel("/a", "cdr", schema)
        for time, content in records:
            writer.add_message(channel, time, serialise(text(content)), time)
        writer.finish()
    return path


def as_humble_records(database):
    with closing(sqlite3.connect(database)) as connection:
        connection.executescript(
            "DROP TABLE message_definitions; UPDATE schema SET schema_version=3"
        )


def test_written_bag_is_what_humble_opens(tmp_path):
    with write_bag(tmp_path / "bag") as bag:
        bag.write("/tracks", 30, filled(TRACKS))
        bag.write("/tf_static", 10, serialise(filled("tf2_msgs/TFMessage")), "tf2_msgs/TFMessage")
    metadata = yaml.safe_load((tmp_path / "bag" / "metadata.yaml").read_text())
    metadata = metadata["rosbag2_bagfile_information"]
    assert (metadata["version"], metadata["storage_identifier"]) == (5, "sqlite3")
    assert (metadata["message_count"], metadata["duration"]["nanoseconds"]) == (2, 20)
    topics = [entry["topic_metadata"] for entry in metadata["topics_with_message_count"]]
    offers = [yaml.safe_load(topic["offered_qos_profiles"])[0] for topic in topics]
    assert [offer["durability"] for offer in offers] == [2, 1]
    assert [topic for topic, _, _ in BagReader(tmp_path / "bag").raw()] == ["/tf_static", "/tracks"]


def test_rosbags_reads_our_bag_with_nothing_but_the_bag(tmp_path):
    highlevel = pytest.importorskip("rosbags.highlevel")
    with write_bag(tmp_path / "bag") as bag:
        bag.write("/tracks", 30, filled(TRACKS))
    with highlevel.AnyReader([tmp_path / "bag"]) as reader:
        [(connection, time, data)] = reader.messages()
        message = reader.deserialize(data, connection.msgtype)
    assert time == 30 and values_of(message, TRACKS) == values_of(filled(TRACKS), TRACKS)


@pytest.mark.parametrize("storage", ["SQLITE3", "MCAP"])
@pytest.mark.parametrize("compression", [None, "FILE", "MESSAGE"])
def test_we_read_what_rosbags_writes(tmp_path, storage, compression):
    rosbag2 = pytest.importorskip("rosbags.rosbag2")
    typesys = pytest.importorskip("rosbags.typesys")
    store = typesys.get_typestore(typesys.Stores.ROS2_JAZZY)
    writer = rosbag2.Writer(
        tmp_path / "bag", version=9, storage_plugin=rosbag2.StoragePlugin[storage]
    )
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        connection = writer.add_connection("/a", STRING, typestore=store)
        for time, content in enumerate("xyz"):
            writer.write(
                connection, time, store.serialize_cdr(store.types[STRING](content), STRING)
            )
    bag = BagReader(tmp_path / "bag")
    assert texts_of(bag) == list("xyz") and bag.count(["/a"]) == 3 and not bag.warnings


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "ZSTD", "chunk_size": 200},
        {"compression": "LZ4", "chunk_size": 200},
        {"use_chunking": False},
        {"index_types": mcap.IndexType.CHUNK, "chunk_size": 200},
        {"index_types": mcap.IndexType.NONE, "chunk_size": 200},
        {"repeat_schemas": False, "repeat_channels": False},
    ],
    ids=str,
)
def test_mcap_comes_out_in_time_order(tmp_path, options):
    times = [*range(0, 60, 2), *range(59, 0, -2)]
    bag = BagReader(mcap_bag(tmp_path / "a.mcap", [(t, str(t)) for t in times], **options))
    assert texts_of(bag) == [str(time) for time in range(60)] and not bag.warnings


def test_split_files_follow_their_numbers(tmp_path):
    for number in (10, 2, 0):
        mcap_bag(tmp_path / f"run_{number}.mcap", [(number, str(number))])
    bag = BagReader(tmp_path)
    assert texts_of(bag) == ["0", "2", "10"]
    assert "metadata.yaml" in bag.warnings[0]


@pytest.mark.parametrize(("count", "size"), [(9000, 300), (40, 20_000)])
@pytest.mark.parametrize("kind", ["sqlite", "NONE", "ZSTD", "LZ4"])
def test_a_bag_cut_short_gives_its_start_and_says_so(tmp_path, kind, count, size):
    texts = numbered(count, size)
    if kind == "sqlite":
        path = sqlite_bag(tmp_path / "bag", texts)
    else:
        options = {"compression": kind, "chunk_size": 50_000}
        path = mcap_bag(tmp_path / "a.mcap", enumerate(texts), **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    bag = BagReader(path)
    read = texts_of(bag)
    assert len(read) > 0.4 * count and read == texts[: len(read)]
    assert "cut short" in bag.warnings[0]


@pytest.mark.parametrize("kind", ["sqlite", "mcap"])
def test_damage_in_the_middle_costs_only_that_part(tmp_path, kind):
    texts = numbered(1000, 300)
    if kind == "sqlite":
        path = sqlite_bag(tmp_path / "bag", texts)
    else:
        path = mcap_bag(tmp_path / "a.mcap", enumerate(texts), chunk_size=20_000)
    data = bytearray(path.read_bytes())
    start = data.index(texts[500].encode()) // 4096 * 4096
    data[start : start + 100] = bytes(100)
    path.write_bytes(data)
    bag = BagReader(path)
    read = texts_of(bag)
    assert 900 < len(read) < 1000 and read == [each for each in texts if each in set(read)]
    assert "damaged" in bag.warnings[0]


@pytest.mark.parametrize("compression", ["NONE", "ZSTD", "LZ4"])
def test_an_mcap_file_cut_inside_its_only_chunk_gives_its_start(tmp_path, compression):
    texts = numbered(2000, 300)
    path = mcap_bag(tmp_path / "a.mcap", enumerate(texts), compression=compression)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    read = texts_of(BagReader(path))
    assert len(read) > 300 and read == texts[: len(read)]


def redeclared(path, size, declared):
    data = path.read_bytes()
    path.write_bytes(data.replace(size.to_bytes(8, "little"), declared.to_bytes(8, "little")))
    return path


@pytest.mark.parametrize("index", [mcap.IndexType.ALL, mcap.IndexType.NONE])
def test_a_chunk_past_the_limit_is_refused_by_name(tmp_path, index):
    path = mcap_bag(tmp_path / "a.mcap", [(0, "x" * 999)], compression="ZSTD", index_types=index)
    with path.open("rb") as file:
        [chunk] = [r for r in StreamReader(file, emit_chunks=True).records if isinstance(r, Chunk)]
    with pytest.raises(InputError, match=r"a\.mcap: a chunk is larger than the limit of 1 GiB"):
        texts_of(BagReader(redeclared(path, chunk.uncompressed_size, 2 * 10**9)))


@pytest.mark.parametrize("overlap", [False, True])
def test_overlapping_chunks_count_together_before_any_is_read(overlap):
    blocks = [Block(n, n, n + 1, 99 if overlap else n + 1, 10**8) for n in range(40)]
    records = in_time_order(blocks, [], lambda block: [("/a", block.first_time, b"")])
    if overlap:
        with pytest.raises(InputError, match=r"times overlap .* 1 GiB"):
            next(records)
    else:
        assert [time for _, time, _ in records] == list(range(40))


def test_a_chunk_is_not_unpacked_beyond_the_size_that_it_declares(tmp_path):
    path = mcap_bag(tmp_path / "a.mcap", [(0, "x" * 30_000_000)], compression="ZSTD")
    with path.open("rb") as file:
        [chunk] = [r for r in StreamReader(file, emit_chunks=True).records if isinstance(r, Chunk)]
    bag = BagReader(redeclared(path, chunk.uncompressed_size, 1000))
    tracemalloc.start()
    try:
        assert not texts_of(bag) and tracemalloc.get_traced_memory()[1] < 3_000_000
    finally:
        tracemalloc.stop()
    assert "damaged" in bag.warnings[0]


def test_a_flood_of_small_things_is_refused_before_they_become_objects(tmp_path, monkeypatch):
    data = b"\0\1\0\0" + (10**6).to_bytes(4, "little") + bytes(10**7)
    with pytest.raises(InputError, match="limit of 200,000 items"):
        deserialise(data, "tf2_msgs/msg/TFMessage")
    monkeypatch.setattr("fusion_nodes.ros.bags.mcap_file.MAX_HELD_MESSAGES", 50)
    with pytest.raises(InputError, match="a chunk is larger than the limit"):
        texts_of(BagReader(mcap_bag(tmp_path / "a.mcap", enumerate("x" * 60))))


def test_self_describing_audio_must_have_the_fields_that_are_read(tmp_path):
    kind = "audio_common_msgs/msg/AudioStamped"
    with pytest.raises(InputError, match="AudioStamped lacks the field audio"):
        texts_of(BagReader(mcap_bag(tmp_path / "a.mcap", [(0, "x")], "Header header", kind=kind)))


def test_only_mcap_needs_its_library(tmp_path, monkeypatch):
    path = mcap_bag(tmp_path / "a.mcap", [(0, "x")])
    monkeypatch.delitem(sys.modules, "fusion_nodes.ros.bags.mcap_file", raising=False)
    monkeypatch.setitem(sys.modules, "mcap.reader", None)
    assert texts_of(BagReader(sqlite_bag(tmp_path / "run#1", "a"))) == ["a"]
    with pytest.raises(InputError, match=r"a\.mcap: .*`pip install mcap`"):
        BagReader(path)


def test_a_cut_bag_that_was_written_out_of_order_still_comes_in_order(tmp_path):
    with write_bag(tmp_path / "bag") as bag:
        for time in range(300, 0, -1):
            bag.write("/a", time, text("x" * 300))
    path = tmp_path / "bag" / "bag_0.db3"
    path.write_bytes(path.read_bytes()[:-20_000])
    times = [time for _, time, _ in BagReader(path).raw()]
    assert len(times) > 200 and times == sorted(times)


def test_a_bags_own_definition_wins(tmp_path):
    bag = BagReader(
        mcap_bag(tmp_path / "a.mcap", [(0, "x")], "string renamed", kind="shop/msg/Note")
    )
    with write_bag(tmp_path / "copy") as copy:
        copy.add_topic("/a", "shop/msg/Note", message_class=bag.message_class("/a"))
        copy.write(*next(bag.raw()))
    for each in (bag, BagReader(tmp_path / "copy")):
        assert [message.renamed for _, _, message in each.messages()] == ["x"]


def test_rows_that_are_still_in_the_write_ahead_log_are_read(tmp_path):
    path = sqlite_bag(tmp_path / "bag", "a")
    with closing(sqlite3.connect(path)) as recorder:
        recorder.execute("PRAGMA journal_mode = WAL")
        recorder.execute("INSERT INTO messages VALUES (NULL, 1, 9, ?)", [serialise(text("b"))])
        recorder.commit()
        shutil.copytree(path.parent, tmp_path / "crashed", ignore=shutil.ignore_patterns("*.yaml"))
    bag = BagReader(tmp_path / "crashed")
    assert texts_of(bag) == ["a", "b"] and "cut short" in bag.warnings[0]


def test_a_humble_bag_needs_a_msg_path_only_for_unknown_types(tmp_path):
    with write_bag(tmp_path / "bag") as writer:
        writer.write("/radar", 0, filled("radar_msgs/msg/RadarTracks"))
        writer.write("/note", 1, serialise(text("x")), "shop/msg/Note")
    as_humble_records(tmp_path / "bag" / "bag_0.db3")
    bag = BagReader(tmp_path / "bag")
    assert next(bag.messages(["/radar"]))[2] == filled("radar_msgs/msg/RadarTracks")
    with pytest.raises(InputError, match=r"/note: .*shop/msg/Note is unknown.*--msg-path"):
        list(bag.messages())
    (tmp_path / "shop" / "msg").mkdir(parents=True)
    (tmp_path / "shop" / "msg" / "Note.msg").write_text("string words")
    assert next(BagReader(tmp_path / "bag", [tmp_path]).messages(["/note"]))[2].words == "x"


def test_a_garbled_message_is_counted(tmp_path):
    with write_bag(tmp_path / "bag") as writer:
        for time, message in enumerate([text("a"), b"\0\1\0\0\xff", text("b")]):
            writer.write("/a", time, message)
    bag = BagReader(tmp_path / "bag")
    assert texts_of(bag) == ["a", "b"] and bag.rejections.total == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "is empty"), (b"#ROSBAG V1.2\n", "rosbag fix"), (b"time,x\n", "neither")],
)
def test_other_files_are_named_for_what_they_are(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=message):
        BagReader(tmp_path / "file")


def test_only_our_own_bag_is_replaced_and_never_the_input(tmp_path):
    path = tmp_path / "bag"
    sqlite_bag(path, "a")
    database = sqlite_bag(path, "b")
    with pytest.raises(InputError, match="overwrite the input"), write_bag(path, [database]):
        pass
    with pytest.raises(KeyboardInterrupt), write_bag(path):
        raise KeyboardInterrupt
    (path / "metadata.yaml").write_text((path / "metadata.yaml").read_text().split("\n", 1)[1])
    with pytest.raises(InputError, match="already exists"):
        sqlite_bag(path, "c")
    assert texts_of(BagReader(path)) == ["b"] and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("kind", ["sqlite", "mcap"])
def test_memory_does_not_grow_with_the_bag(tmp_path, kind):
    texts = ["x" * 20_000] * 1500
    if kind == "sqlite":
        path = sqlite_bag(tmp_path / "bag", texts)
    else:
        path = mcap_bag(tmp_path / "a.mcap", enumerate(texts))
    tracemalloc.start()
    try:
        assert sum(1 for _ in BagReader(path).messages()) == len(texts)
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 5
    finally:
        tracemalloc.stop()
