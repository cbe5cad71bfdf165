"""Managed nodes, taken through the transitions that Nav2's lifecycle manager asks for."""

import pytest

from fusion_nodes.apps.live.ros_types import ros_factory
from test.apps.live.scenes import SCENES, START, STILL_CLOCK, TRAFFIC
from test.apps.live.test_parameters_and_signals import set_parameter

CONFIGURE, CLEAN_UP, ACTIVATE, DEACTIVATE, SHUT_DOWN = 1, 2, 3, 4, 5


def change(network, node, transition):
    """Ask for a transition, and return the state that follows."""
    asked = ros_factory("lifecycle_msgs/msg/Transition")(id=transition)
    service = f"/{node}/change_state", "lifecycle_msgs/srv/ChangeState"
    assert network.call(*service, transition=asked).success
    return network.call(f"/{node}/get_state", "lifecycle_msgs/srv/GetState").current_state.label


@pytest.mark.parametrize("scene", SCENES.values(), ids=SCENES)
def test_a_managed_node_takes_input_and_keeps_its_bond_only_while_active(network, scene):
    output, bond = scene.listen(network), network.listen("/bond", "bond/msg/Status")
    node = network.start(scene.node, {**STILL_CLOCK, "managed": True}, wait=False)
    topic = scene.topics()[0]
    assert change(network, scene.node, CONFIGURE) == "inactive"
    assert not (network.node.count_subscribers(topic) or node.reports or bond)
    for _ in range(2):
        output.clear()
        assert change(network, scene.node, ACTIVATE) == "active"
        stream = scene.stream(network, start=START)
        network.wait(lambda: any(map(scene.has_estimate, output)), meanwhile=stream)
        network.wait(lambda: bond and bond[-1].active and bond[-1].id == scene.node, "a heartbeat")
        assert change(network, scene.node, DEACTIVATE) == "inactive"
        network.wait(lambda: not bond[-1].active and not network.node.count_subscribers(topic))
    assert len({status.instance_id for status in bond}) == 2
    assert change(network, scene.node, CLEAN_UP) == "unconfigured"
    assert change(network, scene.node, SHUT_DOWN) == "finalized"
    assert node.signal(2) == 0


def test_parameters_change_while_inactive_but_managed_does_not(network):
    network.start(TRAFFIC.node, {"managed": True}, wait=False)
    assert set_parameter(network, "sensors", ["radar"]).successful
    assert "at the start" in set_parameter(network, "managed", False).reason
    assert not network.node.count_subscribers("/radar/tracks")
    for transition in (CONFIGURE, ACTIVATE):
        change(network, TRAFFIC.node, transition)
    network.wait(lambda: network.node.count_subscribers("/radar/tracks"))
