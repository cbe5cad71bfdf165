"""Leave the robot itself out of what sensors report."""

import ast
from dataclasses import dataclass, replace

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array
from fusion_nodes.geometry.gaussians import chi_square_quantile
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.parameters import parameter
from fusion_nodes.tracks.core.scans import Scan

_MAX_TEXT = 4_000
_SMALL_ROBOT = 0.3
"""Metres: the radius within which a peer's track is this robot, where no footprint is given."""
_WIDEST_MARGIN = 0.5


@dataclass(frozen=True)
class RobotParameters:
    robot_frame: str = parameter("base_link", "The frame of the footprint and of ~/obstacles.")
    footprint: str = parameter(
        "", "The robot's outline as Nav2 takes it, [[x, y], ...]. What lies in it is left out."
    )
    robot_radius: float = parameter(
        0.0, "The footprint of a round robot; 0: none.", unit="m", minimum=0.0, maximum=100.0
    )


class Footprint:
    def __init__(self, given: RobotParameters) -> None:
        self.frame = given.robot_frame.lstrip("/")
        self._corners, self._radius = _corners(given.footprint), given.robot_radius
        self.is_given = bool(len(self._corners) or self._radius)

    def cleared(self, scan: Scan, fixed_from_robot: Transform | None, from_peer: bool) -> Scan:
        """Drop the rows whose centre lies on the robot; of a peer's, those whose centre may."""
        tracks, pose = scan.tracks, fixed_from_robot or Transform.identity()
        local = (tracks.mean[:, :2] - pose.translation[:2]) @ pose.rotation[:2, :2]
        margin: Array | float = 0.0
        if from_peer:
            variances = np.linalg.eigvalsh(tracks.covariance[:, :2, :2])[:, 1]
            margin = np.minimum(np.sqrt(chi_square_quantile(0.95, 2) * variances), _WIDEST_MARGIN)
        own = scan.placed & (self._distances(local[:, 0] + 1j * local[:, 1]) <= margin)
        return replace(scan, tracks=tracks.select(~own)) if own.any() else scan

    def _distances(self, places: Array) -> Array:
        """Return how far each place x + iy lies outside; at most 0 within."""
        if not len(self._corners):
            return np.abs(places) - (self._radius or _SMALL_ROBOT)
        starts = self._corners - places[:, None]
        ends = np.roll(starts, -1, axis=1)
        sides = ends - starts
        along = np.clip(-(starts * sides.conj()).real / (np.abs(sides) ** 2 + 1e-18), 0, 1)
        inside = np.abs(np.angle(ends * starts.conj()).sum(axis=1)) > np.pi
        return np.abs(starts + along * sides).min(axis=1) * ~inside


def _corners(text: str) -> Array:
    """Return a polygon's corners as x + iy; none for an empty text or list."""
    try:
        corners = np.array(ast.literal_eval(text.strip()[:_MAX_TEXT] or "[]"), dtype=float)
    except (ValueError, TypeError, SyntaxError, OverflowError, RecursionError, MemoryError):
        corners = np.zeros(1)
    is_polygon = corners.ndim == 2 and corners.shape[1] == 2 and len(corners) > 2
    if corners.shape != (0,) and not (is_polygon and (np.abs(corners) < MAX_COORDINATE).all()):
        raise InputError(
            f"parameter footprint is {text!r:.80}, but must hold three or more corners, as "
            '"[[0.3, 0.2], [-0.3, 0.2], [-0.3, -0.2], [0.3, -0.2]]"'
        )
    return corners.reshape(-1, 2) @ np.array([1, 1j])
