"""Start simulated sensors, the three nodes and RViz."""

from typing import Any

from fusion_nodes.apps.catalogue import ESTIMATORS
from fusion_nodes.apps.demo.messages import TOPICS
from fusion_nodes.apps.live.launching import Launch, describe
from fusion_nodes.errors import InputError

SENSORS = {topic.partition("/")[0]: topic for topic in TOPICS if not topic.startswith("/")}
ARGUMENTS = {
    "params_file": ("package://fusion_nodes/config/demo.yaml", "Parameter file."),
    "rviz": ("true", "Start RViz with the shipped configuration."),
    "bag": ("", "Bag to play in place of the simulated sensors."),
    "topics": ("", f"Other topics for {', '.join(SENSORS)}, as NAME=TOPIC,NAME=TOPIC."),
}


def actions(launch: Launch) -> list[Any]:
    moved = {key.removesuffix(".topic"): topic for key, topic in launch.topics("topics").items()}
    if not moved.keys() <= SENSORS.keys():
        raise InputError(f"topics:= may name only {', '.join(SENSORS)}")
    remappings = [(SENSORS[name], topic) for name, topic in moved.items()]
    names = ESTIMATORS if launch.values["bag"] else (*ESTIMATORS, "simulated_sensors")
    return [*(launch.node(name, remappings=remappings) for name in names), *launch.viewer("demo")]


def generate_launch_description() -> Any:
    return describe(ARGUMENTS, actions)
