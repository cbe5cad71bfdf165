"""Locate people and other sources from camera blobs and microphone delays."""

from fusion_nodes.audiovisual.estimates import Scene, Source
from fusion_nodes.audiovisual.health import SensorHealth
from fusion_nodes.audiovisual.lens import Lens
from fusion_nodes.audiovisual.localiser import Localiser
from fusion_nodes.audiovisual.measurements import Blobs, Delays
from fusion_nodes.audiovisual.rig import Box, Camera, MicrophoneArray, Rig
from fusion_nodes.audiovisual.settings import LocaliserParameters

__all__ = [
    "Blobs",
    "Box",
    "Camera",
    "Delays",
    "Lens",
    "Localiser",
    "LocaliserParameters",
    "MicrophoneArray",
    "Rig",
    "Scene",
    "SensorHealth",
    "Source",
]
