"""Build the wheel, which works without ROS. colcon uses CMakeLists.txt instead."""

from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithShare(build_py):
    """Put into the wheel what a colcon workspace keeps under `share/fusion_nodes`."""

    def run(self) -> None:
        super().run()
        for folder in ("msg", "config"):
            self.copy_tree(folder, str(Path(self.build_lib, "fusion_nodes", "share", folder)))


setup(cmdclass={"build_py": BuildWithShare})
