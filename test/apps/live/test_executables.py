"""Every installed executable starts, reports, and ends cleanly."""

import re
import signal

import pytest

from fusion_nodes.apps.catalogue import NODES
from fusion_nodes.resources import share

RIG = "rig", share("config/rigs/room.yaml")
MUST_BE_NAMED = {
    "av_localiser": RIG,
    "delay_extractor": RIG,
    "patch_matcher": ("model", share("config/models/part.yaml")),
}


@pytest.mark.parametrize("name", NODES)
def test_shipped_parameters_load_through_the_ros_parser(network, name, tmp_path):
    text = share(f"config/{name}.yaml").read_text("utf-8")
    if name in MUST_BE_NAMED:
        key, path = MUST_BE_NAMED[name]
        text = re.sub(rf"(?m)^    {key}: .*", f'    {key}: "{path}"', text)
    (tmp_path / "shipped.yaml").write_text(text, "utf-8")
    node = network.start(name, tmp_path / "shipped.yaml", namespace="robot")
    assert node.status("parameters") == f"{int(name in MUST_BE_NAMED)} not at their defaults"
    assert node.signal(signal.SIGINT) == 0
