"""A real scene gives the same estimates live as in `replay`, in whatever order topics arrive."""

import collections
import itertools
import random

import pytest

from fusion_nodes.apps.cli.main import main
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.bags.writer import write_bag
from fusion_nodes.ros.common import header_message
from fusion_nodes.ros.plain import plain_factory
from fusion_nodes.streams.stamps import SECOND, nanoseconds
from fusion_nodes.streams.stepper import StepperParameters
from test.apps.live.scenes import SCENES, STILL_CLOCK, TICK, assert_same, stamp_of
from test.support.live import PATIENT, write_parameters

REAL = {
    "track_fuser": ("tracks/kitti-0001", ["lidar.csv", "camera.csv"]),
    "av_localiser": ("audiovisual/av163-seq30-all", ["blobs.csv", "delays.csv"]),
    "pose_estimator": ("pose/desk_series", ["pairings_wrong30.csv"]),
}
IN_FLIGHT = 350  # Per topic: fewer than a node's queue holds.


def replayed(name, shared_data, folder, parameters):
    """Return the scene's (topic, message) pairs, what `replay` makes of them, and its file."""
    scene = shared_data / REAL[name][0]
    rig = {"rig": str(scene / "rig.yaml")} if name == "av_localiser" else {}
    if rig:  # A camera that is out of line, so that its correction must be the same too.
        parameters = {**parameters, "cam2.correction_yaw": 0.045}
    file = write_parameters(folder / "parameters.yaml", {**parameters, **rig})
    tables = [str(scene / table) for table in REAL[name][1]] + [f"--rig={f}" for f in rig.values()]
    assert main(["to-bag", *tables, "-o", str(folder / "tables")]) == 0
    reader = BagReader(folder / "tables")
    inputs = [(topic, message) for topic, _, message in reader.messages(list(reader.topics))]
    # The sensors end together, with an empty message, so that no last step is left waiting.
    end = stamp_of(inputs[-1][1]) + TICK
    for topic, last in dict(inputs).items():
        header = header_message(plain_factory, end, last.header.frame_id)
        inputs.append((topic, type(last)(header=header)))
    bag, out = str(folder / "in"), str(folder / "out")
    with write_bag(bag) as writer:
        for topic, message in inputs:
            writer.write(topic, stamp_of(message), message)
    assert main(["replay", bag, "-o", out, "--node", name, "--params-file", str(file)]) == 0
    expected = [message for _, _, message in BagReader(out).messages([SCENES[name].topic])]
    assert len(expected) >= 20
    return inputs, expected, file


@pytest.mark.parametrize("name", REAL)
def test_with_one_whole_topic_after_another(name, network, shared_data, tmp_path):
    inputs, expected, file = replayed(name, shared_data, tmp_path, PATIENT)
    output = SCENES[name].listen(network)
    node = network.start(name, file)
    counts = collections.Counter()
    for topic, message in sorted(inputs, key=lambda each: each[0], reverse=True):
        network.publish(topic, message)
        counts[topic] += 1
        if counts[topic] % IN_FLIGHT == 0:
            network.wait(lambda t=topic: node.received(t.split("/")[1]) == counts[t], "room")
    network.wait(lambda: len(output) >= len(expected), "every estimate")
    assert_same(output, expected)


@pytest.mark.parametrize("name", ["track_fuser", "av_localiser"])
def test_with_the_default_delay_and_shuffled_bursts(name, network, shared_data, tmp_path):
    # These cameras send nothing while they see nobody. One that had timed out would not be waited
    # for, so its first message back could come too late.
    parameters = {**STILL_CLOCK, "input_timeout": 60.0}
    inputs, expected, file = replayed(name, shared_data, tmp_path, parameters)
    output = SCENES[name].listen(network)
    node = network.start(name, file)
    shuffler, topics, linked = random.Random(0), sorted(dict(inputs)), set()
    for _, group in itertools.groupby(inputs, key=lambda each: stamp_of(each[1]) // (SECOND // 4)):
        burst = list(group)
        shuffler.shuffle(topics)
        for topic, message in sorted(burst, key=lambda each: topics.index(each[0])):
            network.publish(topic, message)
        # Discovery may hold a topic's first message back for longer than max_delay.
        linked |= {topic.split("/")[1] for topic, _ in burst}
        network.wait(lambda s=linked: all(map(node.received, s)), "each topic's first message")
        overdue = stamp_of(burst[-1][1]) - nanoseconds(StepperParameters().max_delay)
        due = sum(stamp_of(message) < overdue for message in expected)
        network.wait(lambda n=due: len(output) >= n, "the burst's estimates")
    network.wait(lambda: len(output) >= len(expected), "every estimate")
    assert_same(output, expected)
