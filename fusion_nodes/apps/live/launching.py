"""What the launch files share: their common arguments, RViz and the bag player."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ament_index_python.packages import PackageNotFoundError, get_package_prefix
from launch.actions import DeclareLaunchArgument, ExecuteProcess, LogInfo, OpaqueFunction, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from fusion_nodes.errors import InputError
from fusion_nodes.files.parameter_file import load_parameters
from fusion_nodes.resources import resolve_path, share
from launch import LaunchDescription

Arguments = Mapping[str, tuple[str, str]]
"""The default and the description of each launch argument, by name."""

_COMMON: Arguments = {
    "params_file": ("", "Parameter file. Start from one in share/fusion_nodes/config."),
    "namespace": ("", "Namespace of the nodes and of their relative topics."),
    "namespace_tf": ("false", "Move /tf and /tf_static into the namespace, as Nav2 does."),
    "use_sim_time": ("", "Follow /clock: true or false. Empty: true when a bag is played."),
    "rviz": ("false", "Start RViz with the shipped configuration."),
    "rviz_frame": ("", "RViz's fixed frame. Empty: the output frame, where that is known."),
    "bag": ("", "Bag to play once the nodes are up."),
}
_BAG_DELAY = "3"  # Seconds for the nodes to start and to find the player.
_TF_REMAPPINGS = [("/tf", "tf"), ("/tf_static", "tf_static")]
_FLAGS = {"true": True, "1": True, "false": False, "0": False}


class Launch:
    """The values of the launch arguments, and the actions that follow from them."""

    def __init__(self, values: Mapping[str, str]) -> None:
        self.values = values
        self.namespace = "/" + values["namespace"].strip("/")
        self._file = resolve_path(values["params_file"]) if values["params_file"] else None
        self._remappings = _TF_REMAPPINGS if self.flag("namespace_tf") else []
        self._clock = {}
        if values["use_sim_time"] or values["bag"]:
            self._clock["use_sim_time"] = not values["use_sim_time"] or self.flag("use_sim_time")

    def flag(self, name: str) -> bool:
        if self.values[name].lower() not in _FLAGS:
            raise InputError(f"{name}:={self.values[name]} must be true or false")
        return _FLAGS[self.values[name].lower()]

    def path(self, name: str) -> str:
        """Return an argument that names a file as a full path, or nothing if it is empty."""
        return str(resolve_path(self.values[name]).absolute()) if self.values[name] else ""

    def topics(self, name: str) -> dict[str, str]:
        """Return an argument of the form `SENSOR=TOPIC,…` as `SENSOR.topic` parameters."""
        pairs = [part.strip().partition("=") for part in self.values[name].split(",") if part]
        if not all(sensor and topic for sensor, _, topic in pairs):
            raise InputError(f"{name}:={self.values[name]} must look like NAME=TOPIC,NAME=TOPIC")
        return {f"{sensor}.topic": topic for sensor, _, topic in pairs}

    def given(self, node: str) -> dict[str, Any]:
        """Return what the parameter file says for one node."""
        return load_parameters(self._file, node, self.namespace) if self._file else {}

    def node(self, name: str, overrides: Mapping[str, Any] | None = None, **options: Any) -> Any:
        """Start one of our nodes. `overrides` beat the parameter file; empty ones are left out."""
        chosen = {key: value for key, value in (overrides or {}).items() if value}
        typed = {key: _as_given(value) for key, value in {**self._clock, **chosen}.items()}
        return Node(
            package="fusion_nodes",
            executable=name,
            name=name,
            namespace=self.namespace,
            remappings=[*self._remappings, *options.pop("remappings", ())],
            parameters=[source for source in (self._file, typed) if source],
            output="screen",
            **options,
        )

    def estimator(self, name: str, overrides: Mapping[str, Any] | None = None) -> Any:
        """Start the node that the others serve: if it ends, as on a bad parameter, all do."""
        if self._file and not self.given(name):
            full_name = f"{self.namespace.rstrip('/')}/{name}"
            raise InputError(
                f"{self._file} has no parameters for {full_name}; put them under `/**/{name}:`"
            )
        return self.node(name, overrides, on_exit=Shutdown(reason=f"{name} has ended"))

    def viewer(self, configuration: str, frame: str = "") -> list[Any]:
        """Start RViz, if it is wanted, with a shipped configuration."""
        if not self.flag("rviz"):
            return []
        if not _is_installed("rviz2"):
            return [LogInfo(msg="RViz is not installed: install ros-$ROS_DISTRO-rviz2 to see this")]
        frame = self.values["rviz_frame"] or frame
        arguments = ["-d", str(share(f"config/rviz/{configuration}.rviz"))]
        rviz = Node(
            package="rviz2",
            executable="rviz2",
            namespace=self.namespace,
            remappings=self._remappings,
            arguments=arguments + (["-f", frame] if frame else []),
            parameters=[self._clock] if self._clock else [],
        )
        return [rviz]

    def player(self) -> list[Any]:
        """Play the bag, if one is given."""
        if not (bag := self.path("bag")):
            return []
        if not Path(bag).exists():
            raise InputError(f"bag:={self.values['bag']} does not exist")
        command = ["ros2", "bag", "play", bag, "--delay", _BAG_DELAY, "--clock"]
        return [ExecuteProcess(cmd=command, name="player", output="screen")]


def describe(arguments: Arguments, actions: Callable[[Launch], list[Any]]) -> Any:
    """Return a launch description with the common arguments and these, that runs `actions`."""
    declared = {**_COMMON, **arguments}

    def start(context: Any) -> list[Any]:
        launch = Launch({name: context.launch_configurations[name] for name in declared})
        return [*actions(launch), *launch.player()]

    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in declared.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=start)])


def _as_given(value: Any) -> Any:
    """Keep launch from reading text as YAML, which would turn a topic `on` into true."""
    return ParameterValue(value, value_type=str) if isinstance(value, str) else value


def _is_installed(package: str) -> bool:
    try:
        get_package_prefix(package)
    except PackageNotFoundError:
        return False
    return True
