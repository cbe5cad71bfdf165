"""What a depth image says for and against each trial pose.

Each rendered sample of surface and outline falls in one class. A pixel with no return falls in
none, and nor does one so near an edge that it may show either side.
"""

from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry.arrays import Array, BoolArray, IntArray
from fusion_nodes.pose.matcher.aspects import EDGE_REACH, Aspects
from fusion_nodes.pose.matcher.comparison import (
    edge_reach,
    outline_residuals,
    surface_residuals,
    tolerance_at,
)
from fusion_nodes.pose.matcher.depth_image import DepthImage
from fusion_nodes.pose.matcher.poses import Poses
from fusion_nodes.pose.matcher.surfaces.surface import lengths
from fusion_nodes.pose.matcher.template import Template

SHOWN, COVERED, HIDDEN, SEEN_THROUGH, BURIED, MISFIT = range(6)
"""Of the surface, the image shows: itself; another instance before it; something else before it;
something behind it; something too little before it to be another object. MISFIT is no class, but
the squared residuals of what is shown, in tolerances."""
EDGE, COLOURED, NO_EDGE, RUNS_ON = range(6, 10)
"""At the outline: the depth drops; the colour changes; neither can be seen; the surface runs on."""

_WEIGHTS = np.array([1, 0.5, -0.1, -4, -2, -0.7, 0.6, 0.2, -0.3, -1.5])
BEST_SCORE = float(_WEIGHTS[[SHOWN, EDGE, COLOURED]].sum())
_OVERRUN_WEIGHT = -0.5
_FAULTS = [SEEN_THROUGH, BURIED, MISFIT, RUNS_ON]
_THINNEST_COVER, _THICK_ENOUGH = 0.12, 0.05
"""What covers a model is thicker than this share of its size, or than so many metres."""
_COMPASS = np.array([(np.cos(a), np.sin(a), 0) for a in np.arange(12) * np.pi / 6], np.float32).T


@dataclass(frozen=True, eq=False)
class Evidence:
    """What an image says of h poses."""

    shares: Array
    """(h, 10): each class's share of the surface that got a return, or of the outline in view."""
    measured: Array
    """(h,): the share of the surface that is in view and has a return on it or right beside it."""
    areas: Array
    """(h,): that surface, in m²."""
    overrun: Array
    """(h,): how much of the outline runs on, on the side where that is worst."""
    pixels: IntArray
    """(h, n): where the image shows the surface; zero where it does not."""

    def __getitem__(self, chosen: list[int]) -> "Evidence":
        return Evidence(*(column[chosen] for column in vars(self).values()))

    @property
    def scores(self) -> Array:
        """(h,): 1 if all the surface is shown, and up to 0.8 more for the outline."""
        return self.measured * (self.shares @ _WEIGHTS + _OVERRUN_WEIGHT * self.overrun)

    @property
    def faults(self) -> Array:
        """(h,): the contradictions and misfits, and the surface that nothing known explains."""
        unexplained = 1 - self.shares[:, [SHOWN, COVERED, HIDDEN]] @ [1, 1, 0.5]
        return unexplained - self.shares[:, _FAULTS] @ _WEIGHTS[_FAULTS]


def weigh(
    template: Template,
    image: DepthImage,
    poses: Poses,
    aspects: Aspects,
    taken: BoolArray | None = None,
    slack: float = 0.0,
) -> Evidence:
    """Compare the aspects with the image, whose `taken` pixels other instances explain.

    `slack` is how far off the poses may still be, as a share of the model's size.
    """
    found = surface_residuals(template, image, poses, aspects.rows)
    ranges = lengths(found.places)
    exact = tolerance_at(template, image, lengths(poses.translations))[:, None]
    tolerance = exact if template.closed else tolerance_at(template, image, ranges)
    tolerance = np.maximum(tolerance, slack * template.size)
    misfits = (found.offsets / (tolerance + image.smear.take(found.pixels))) ** 2
    if not (template.closed or template.scan or slack):
        _forgive_layers(template, image, poses, found.pixels, misfits, tolerance)
    nearest, farthest = (bound.take(found.pixels) for bound in image.bounds)
    free = np.ones(ranges.shape, dtype=bool) if taken is None else ~taken.take(found.pixels)
    shown, off = (misfits < 1) & free, misfits >= 1
    through, hidden = off & (nearest > ranges + tolerance), off & (farthest < ranges - tolerance)
    cover = min(_THINNEST_COVER * template.size, _THICK_ENOUGH)
    buried = hidden & free & (ranges - farthest < cover)
    # A real sensor's errors have long tails, so a residual counts in full from two tolerances on.
    sure = (np.sqrt(np.fmin(misfits, 4)) - 1).clip(0)
    # Blur wears down what is narrow, and fills it in.
    worn = (1 + image.quality.shared) * image.edge_width * image.pixel_angle
    clear = (aspects.margins / (worn * ranges + template.surface.spacing)).clip(0, 1) ** 2
    classes = shown, hidden & ~free, hidden & free, through * sure * clear, buried * sure
    shares, overrun = np.zeros((len(poses), len(_WEIGHTS))), np.zeros(len(poses))
    for column, each in enumerate((*classes, np.where(shown, misfits, 0))):
        shares[:, column] = each.sum(axis=1)
    if template.closed and not slack:
        # One sample at the rim may miss the part, but not many more than the blur accounts for.
        band = (worn - image.pixel_angle) * ranges + template.surface.spacing / 2
        band += 3 * template.surface.noise
        chances = (1 - aspects.margins / band).clip(0) * min(0.5 + image.quality.blur, 1)
        excess = np.sum(sure * (found.offsets < 0) - chances, 1, where=(clear < 1) & (misfits >= 0))
        excess -= 2 * np.sqrt(chances.sum(axis=1))
        shares[:, SEEN_THROUGH] = np.maximum(shares[:, SEEN_THROUGH], excess)
    shares /= np.maximum(np.isfinite(misfits).sum(axis=1, keepdims=True), 1)
    # What stands on a part or leans against it begins close, but hides much more from farther off.
    deep = (hidden & (ranges - farthest > 2 * cover)).mean(axis=1)
    shares[:, BURIED] = np.maximum(shares[:, BURIED] - 2 * deep, 0)
    if template.closed:
        reach = edge_reach(image, poses, max(EDGE_REACH, 1.5 * slack) * template.size)
        edges = outline_residuals(image, poses, aspects.outline, reach, tolerance, exact)
        edge = np.abs(edges.offsets) < 0.6 * reach
        # Once a pose is aligned, an edge that comes late is that of a larger thing.
        runs_on = edges.runs_on if slack else edges.runs_on | edges.ends_late
        sides = np.array([edge, edges.coloured, edges.measured & ~edge, runs_on])
        if taken is not None:
            sides &= ~taken.take(edges.pixels)
            sides[2:] &= ~taken.take(edges.outer_pixels)
        shares[:, EDGE:] = sides.mean(axis=2).T
        towards = np.square(np.maximum(edges.directions @ _COMPASS, 0) ** 2)
        votes = np.stack([sides[0] | sides[1], sides[3]], axis=1).astype(np.float32)
        ends, runs = (votes @ towards).swapaxes(0, 1)
        overrun = (runs / (ends + runs + 0.02 * sides.shape[2])).max(axis=1)
    measured = np.isfinite(nearest).mean(axis=1)
    areas, pixels = measured * aspects.areas, found.pixels * shown
    return Evidence(shares, measured * aspects.in_view, areas, overrun, pixels)


def _forgive_layers(
    template: Template,
    image: DepthImage,
    poses: Poses,
    pixels: IntArray,
    misfits: Array,
    tolerance: Array,
) -> None:
    """Scans that were merged into one model leave layers, and the image may show any of them."""
    points = (image.at(pixels) - poses.translations[:, None]) @ poses.rotations
    off = misfits > 1
    gaps = template.surface.tree.query(points[off], distance_upper_bound=float(tolerance.max()))[0]
    misfits[off] = np.minimum(misfits[off], (gaps / tolerance[off]) ** 2)
