"""Sources for message packages that the embedded runtime lacks.

They are written only under `.runtime/`, so no user's workspace ever finds them.
"""

import json
import re
from pathlib import Path

from .host import run
from .workspaces import add_built

_TF2_MSGS = {"TFMessage": "geometry_msgs/TransformStamped[] transforms\n"}

_MANIFEST = """<?xml version="1.0"?>
<package format="3">
  <name>{name}</name>
  <version>0.0.0</version>
  <description>A stand-in for {name}, with the same fields.</description>
  <maintainer email="maintainers@example.org">The fusion_nodes maintainers</maintainer>
  <license>Apache-2.0</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export><build_type>ament_cmake</build_type></export>
</package>
"""

_CMAKE = """cmake_minimum_required(VERSION 3.20)
project({name})
foreach(package ament_cmake rosidl_default_generators {needs})
  find_package(${{package}} REQUIRED)
endforeach()
rosidl_generate_interfaces({name} {messages} DEPENDENCIES {needs})
ament_package()
"""


def add_stand_ins(home: Path, variables: dict[str, str], *, foreign: bool) -> None:
    """Provide `tf2_msgs`, and with `foreign` the other projects' types that tests publish."""
    packages = {"tf2_msgs": _TF2_MSGS}
    if foreign:
        lister = Path(__file__).with_name("list_foreign.py")
        packages |= json.loads(run(["python3", lister], variables))
    for name, messages in packages.items():
        add_built(home, name, _package_files(name, messages), variables)


def _package_files(name: str, messages: dict[str, str]) -> dict[str, str]:
    files = {f"msg/{message}.msg": text for message, text in messages.items()}
    used = re.findall(r"^(\w+)/\w+", "\n".join(messages.values()), flags=re.MULTILINE)
    needs = sorted({"builtin_interfaces", *used} - {name})
    words = {"name": name, "needs": " ".join(needs), "messages": " ".join(files)}
    files["package.xml"] = _MANIFEST.format(**words)
    files["CMakeLists.txt"] = _CMAKE.format(**words)
    return files
