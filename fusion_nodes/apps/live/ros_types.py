"""The message factory of live nodes."""

import functools
import importlib
import os
from typing import Any

from fusion_nodes.errors import InputError


@functools.cache
def ros_factory(type_name: str) -> Any:
    """Return rclpy's class for a type such as `std_msgs/msg/Header`."""
    package, kind, name = type_name.split("/")
    try:
        return getattr(importlib.import_module(f"{package}.{kind}"), name)
    except (ImportError, AttributeError) as error:
        distribution = os.environ.get("ROS_DISTRO", "$ROS_DISTRO")
        remedy = f"install ros-{distribution}-{package.replace('_', '-')}, or source its workspace"
        if package == "fusion_nodes":
            remedy = "build it with colcon, and source the workspace"
        raise InputError(f"{type_name} needs the package {package}: {remedy}") from error
