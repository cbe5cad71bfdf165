"""Every installed executable starts, reports, and ends cleanly."""

import signal

import pytest

from fusion_nodes.pipelines.catalogue import NODES
from fusion_nodes.resources import share


@pytest.mark.parametrize("name", NODES)
def test_shipped_parameters_load_through_the_ros_parser(network, name):
    node = network.start(name, share(f"config/{name}.yaml"), namespace="robot")
    assert node.status("parameters") == "0 not at their defaults"
    assert node.signal(signal.SIGINT) == 0
