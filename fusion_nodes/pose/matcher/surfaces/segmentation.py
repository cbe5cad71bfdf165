"""Cut a surface into planar and cylindrical regions."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.pose.matcher.surfaces.fitting import Fit, fit_cylinder, fit_plane, guess_cylinder
from fusion_nodes.pose.matcher.surfaces.surface import Surface, dot, evenly, lengths, unit

MIN_SAMPLES = 12
SAME_NORMAL = math.cos(math.radians(25))
"""A sample belongs to a patch only if their normals' cosine is above this."""

_SMOOTH_STEPS = np.cos(np.radians([8, 14, 28]))
"""Seeds come from areas whose normals change by less than this between neighbours."""
_LINKS = 8
_SMALL_GRAPH = 200
"""Up to here, flooding a graph takes less time than building a sparse matrix of it."""
_LARGE_GRAPH = 20_000
_MIN_TURNING = 0.1
_MIN_ARC_SPREAD = 0.3
"""The sd of a cylinder's normals; 0.3 is an arc of 60°."""


@dataclass(frozen=True, eq=False)
class Regions:
    """Fits, and for each sample of a surface the index of its fit, or -1."""

    fits: list[Fit]
    labels: IntArray

    @property
    def sizes(self) -> IntArray:
        """How many samples lie on each fit."""
        return np.bincount(self.labels + 1, minlength=len(self.fits) + 1)[1:]


def segment(surface: Surface, signed: bool = True, among: BoolArray | None = None) -> Regions:
    """Grow regions from the largest smooth areas down. Unsigned normals may point either way."""
    grower = _Grower(surface, signed, among)
    attempts = 60 + len(surface) // 300
    for smoothness in _SMOOTH_STEPS:
        for seed in grower.seeds(smoothness):
            if attempts and grower.free[seed]:
                attempts -= 1
                grower.grow(seed)
    return Regions(grower.fits, grower.labels)


def _connected_to(anchors: IntArray, links: IntArray) -> BoolArray:
    """Tell which nodes a graph joins to its `anchors`; in a large graph, to the most of them."""
    if len(links) > _SMALL_GRAPH:
        parts = _components(links)
        return parts == np.bincount(parts[anchors]).argmax()
    reached: BoolArray = np.zeros(len(links), dtype=bool)
    while len(anchors):
        before = reached.copy()
        reached[anchors] = True
        beside = np.asarray(reached[links].any(axis=1))
        beside[links[reached & ~before]] = True
        anchors = np.flatnonzero(beside & ~reached)
    return reached


def _components(links: IntArray) -> IntArray:
    """Label the connected parts of a graph whose node i is joined to each of `links[i]`."""
    labels = np.arange(len(links), dtype=np.int32)
    # Merging one link of each node at a time keeps a large scan's sparse matrices small.
    step = links.shape[1] if len(links) < _LARGE_GRAPH else 1
    for start in range(0, links.shape[1], step):
        ends = labels[links[:, start : start + step]]
        apart = ends != labels[:, None]
        edges = labels[np.nonzero(apart)[0]], ends[apart]
        labels = connected_parts(*edges, len(links))[labels]
    return labels


def connected_parts(left: IntArray, right: IntArray, count: int) -> IntArray:
    """Label the connected parts of a graph of `count` nodes, given its edges' two ends."""
    graph = coo_matrix((np.ones(len(left)), (left, right)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


class _Grower:
    def __init__(self, surface: Surface, signed: bool, among: BoolArray | None) -> None:
        self.surface, self.signed = surface, signed
        self.fits: list[Fit] = []
        self.labels = np.full(len(surface), -1)
        self.free: BoolArray = np.ones(len(surface), dtype=bool) if among is None else among.copy()
        self._places = np.full(len(surface), -1, dtype=np.int32)
        self._rows, self._points = np.arange(len(surface), dtype=np.int32), surface.points
        self._normals = surface.normals

    def seeds(self, smoothness: float) -> list[int]:
        """Return the flattest sample of each smooth area that is still free, largest area first."""
        rows = np.flatnonzero(self.free)
        if len(rows) < MIN_SAMPLES:
            return []
        areas = _components(self._smooth_links(rows, smoothness))
        by_flatness = np.argsort(self.surface.roughness[rows], kind="stable")
        _, first, sizes = np.unique(areas[by_flatness], return_index=True, return_counts=True)
        largest = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= MIN_SAMPLES)]
        return rows[by_flatness[first[largest]]].tolist()

    def grow(self, seed: int) -> None:
        """Claim the plane round `seed`, or the cylinder if that covers clearly more."""
        surface = self.surface
        fit = Fit(surface.points[seed], surface.normals[seed])
        fit, rows = self._spread(fit, np.array([seed]))
        cylinder = self._as_cylinder(fit, rows)
        if cylinder:
            fit, rows = cylinder
        self.free[seed] = False
        if len(rows) >= MIN_SAMPLES and (cylinder or self._is_broad(rows)):
            self.free[rows] = False
            self.labels[rows] = len(self.fits)
            self.fits.append(fit)
            if np.count_nonzero(self.free) < 0.7 * len(self._rows):
                self._compact()

    def _spread(self, fit: Fit, rows: IntArray) -> tuple[Fit, IntArray]:
        """Alternate between collecting the connected samples that agree, and fitting them."""
        for _ in range(4):
            before, rows = len(rows), self._agreeing(fit, rows)
            if len(rows) < MIN_SAMPLES // 2:
                break
            some = rows[evenly(len(rows), 1500)]
            points, weights = self.surface.points[some], self.surface.weights[some]
            if fit.is_plane:
                fit = fit_plane(points, weights, fit.direction)
            else:
                fit = fit_cylinder(points, weights, fit, steps=2)
            if len(rows) < 1.2 * before:
                break
        return fit, rows

    def _agreeing(self, fit: Fit, start: IntArray) -> IntArray:
        heights, cosines = fit.compare(self._points, self._normals)
        agree = np.abs(heights) < self.surface.tolerance
        agree &= (cosines if self.signed else np.abs(cosines)) > SAME_NORMAL
        rows = self._rows[agree]
        rows = rows[self.free[rows]]
        anchors = np.searchsorted(rows, start).clip(max=len(rows) - 1)
        if not len(rows) or not len(anchors := anchors[rows[anchors] == start]):
            return rows[:0]
        return rows[_connected_to(anchors, self._links(rows))]

    def _as_cylinder(self, plane: Fit, rows: IntArray) -> tuple[Fit, IntArray] | None:
        if len(rows) < MIN_SAMPLES // 2:
            return None
        some = rows[evenly(len(rows), 500)]
        points, normals = self.surface.points[some], self.surface.normals[some]
        normals = normals * np.sign(normals @ plane.direction)[:, None]
        guess = guess_cylinder(points, normals) if _spread_of(normals) > _MIN_TURNING else None
        if guess is None:
            return None
        fit, grown = self._spread(guess, rows)
        if len(grown) < max(1.3 * len(rows), 2 * MIN_SAMPLES):
            return None
        # A narrow face with rounded edges also lies near a cylinder, but nearer to its plane.
        misfits = [np.abs(each.compare(points, normals)[0]).mean() for each in (fit, plane)]
        arc = _spread_of(unit(fit.radial(self.surface.points[grown])))
        return (fit, grown) if misfits[0] < misfits[1] and arc > _MIN_ARC_SPREAD else None

    def _is_broad(self, rows: IntArray) -> bool:
        """Tell a face from a row of samples along an edge or a lidar's ring."""
        points = self.surface.points[rows[evenly(len(rows), 500)]]
        offsets = points - points.mean(axis=0)
        width = np.linalg.eigvalsh(offsets.T @ offsets / len(points))[1]
        return bool(width > (0.55 * self.surface.spacing) ** 2)

    def _links(self, rows: IntArray) -> IntArray:
        """Return each row's neighbours as places in `rows`; one that is not there is itself."""
        own = self._places[rows] = np.arange(len(rows), dtype=np.int32)
        links = self._places[self.surface.neighbours[rows, 1 : 1 + _LINKS]]
        self._places[rows] = -1
        np.copyto(links, own[:, None], where=links < 0)
        return links

    def _smooth_links(self, rows: IntArray, smoothness: float) -> IntArray:
        links, normals = self._links(rows), self.surface.normals[rows].astype(np.float32)
        for column in links.T:
            abrupt = np.abs(dot(normals, normals.take(column, axis=0))) < smoothness
            column[abrupt] = np.flatnonzero(abrupt)
        return links

    def _compact(self) -> None:
        self._rows = np.flatnonzero(self.free).astype(np.int32)
        self._points = self.surface.points[self._rows]
        self._normals = self.surface.normals[self._rows]


def _spread_of(directions: Array) -> float:
    return math.sqrt(max(1 - float(lengths(directions.mean(axis=0))) ** 2, 0.0))
