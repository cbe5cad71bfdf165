"""Locate people and other sources from camera blobs and microphone delays."""

from fusion_nodes.audiovisual.core.estimates import Scene, Source
from fusion_nodes.audiovisual.core.localiser import Localiser
from fusion_nodes.audiovisual.core.measurements import Blobs, Delays
from fusion_nodes.audiovisual.core.parameters import LocaliserParameters
from fusion_nodes.audiovisual.core.registration.health import SensorHealth
from fusion_nodes.sensors.lens import Lens
from fusion_nodes.sensors.rig import Box, Camera, MicrophoneArray, Rig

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
