"""A pipeline's settings as ROS parameters."""

from collections.abc import Iterable
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor

from fusion_nodes.parameters import Settings

_OWNED_BY_ROS = ("use_sim_time", "start_type_description_service")


def values_of(parameters: Iterable[Any]) -> dict[str, Any]:
    """Return the values of rclpy parameters by name. An empty list in YAML arrives unset."""
    return {
        parameter.name: () if parameter.value is None else parameter.value
        for parameter in parameters
        if parameter.name not in _OWNED_BY_ROS
    }


def declare(node: Any, settings: Settings, before: Settings) -> None:
    """Make the node's parameters exactly those that `settings` declared, with their values.

    Declaring takes milliseconds each, so what is as it was `before` stays.
    """
    kept = {name for name, _ in settings.values.items() & before.values.items()}
    for name in values_of(node.get_parameters_by_prefix("").values()).keys() - kept:
        node.undeclare_parameter(name)
    for name, spec in settings.declared.items():
        if name in kept:
            continue
        value = settings.values[name]
        if spec.is_list:
            value = list(value) or ([""] if spec.kind is str else [])
        descriptor = ParameterDescriptor(
            description=spec.doc + (f" Unit: {spec.unit}." if spec.unit else ""),
            additional_constraints=spec.allowed,
            dynamic_typing=True,  # So that 30 is accepted for 30.0; `Settings` checks the types.
        )
        node.declare_parameter(name, value, descriptor, ignore_override=True)
