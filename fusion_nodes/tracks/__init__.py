"""Fusion of ellipse and box tracks from several sensors."""

from fusion_nodes.tracks.ellipse import gw_distance
from fusion_nodes.tracks.fuser import TrackFuser
from fusion_nodes.tracks.methods import METHODS
from fusion_nodes.tracks.parameters import FuserParameters, SensorParameters
from fusion_nodes.tracks.sensor import Report
from fusion_nodes.tracks.tracks import Contribution, Tracks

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
