"""Sensor fusion for ROS 2: extended-object tracks, audio-visual sources and poses."""

from pkgutil import extend_path

# In a checkout this folder would hide the generated `fusion_nodes.msg`; this joins the two.
__path__ = extend_path(__path__, __name__)
__version__ = "1.0.0"
