"""Bags of clean input, and the command line, for tests of `replay` and `report`."""

from fusion_nodes.apps.cli.main import main
from fusion_nodes.ros.bags.reader import BagReader
from fusion_nodes.ros.bags.writer import write_bag
from test.support.streams import START, stamp_of


def command(*words):
    return main([str(word) for word in words])


def bag_of(path, messages, namespace="", recorded=lambda index, topic, stamp: stamp):
    with write_bag(path) as bag:
        for index, (topic, message) in enumerate(messages):
            name = topic if topic.startswith("/") else f"{namespace}/{topic}"
            bag.write(name, recorded(index, topic, stamp_of(message) or START), message)
    return path


def read(path, topic):
    return [message for _, _, message in BagReader(path).messages([topic])]
