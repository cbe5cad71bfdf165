"""Fusion of ellipse and box tracks from several sensors."""

from fusion_nodes.tracks.core.ellipse import gw_distance
from fusion_nodes.tracks.core.fuser import TrackFuser
from fusion_nodes.tracks.core.fusion.methods import METHODS
from fusion_nodes.tracks.core.parameters import FuserParameters, SensorParameters
from fusion_nodes.tracks.core.scans import Report
from fusion_nodes.tracks.core.tracks import Contribution, Tracks

__all__ = [
    "METHODS",
    "Contribution",
    "FuserParameters",
    "Report",
    "SensorParameters",
    "TrackFuser",
    "Tracks",
    "gw_distance",
]
