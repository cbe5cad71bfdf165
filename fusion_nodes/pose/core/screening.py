"""Sort out the pairings that cannot be used, and put the rest in a form that is safe to solve."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from fusion_nodes.geometry import gaussians
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array, BoolArray, IntArray
from fusion_nodes.geometry.gaussians import UNUSED_VARIANCE, checked_covariances, mean_faults
from fusion_nodes.geometry.rotations import perpendicular_basis
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.core.parameters import PoseParameters
from fusion_nodes.pose.core.patches import (
    DIRECTION,
    HAS_DIRECTION,
    HAS_POINT,
    IS_AXIS,
    LINE,
    NAMED,
    PLANE,
    RAY,
    Pairings,
    Patches,
    part_variances,
)
from fusion_nodes.pose.core.relations import relations_of

_SHARED = len(gaussians.FAULT_REASONS)
UNKNOWN_KIND, UNKNOWN_NAME, BAD_MATCH, NO_DIRECTION, BAD_SIZE, NO_NOISE = range(
    _SHARED, _SHARED + 6
)
FAULT_REASONS = (
    *gaussians.FAULT_REASONS,
    "a patch's kind is none of plane, cylinder, line, point, sphere, direction, ray",
    "a patch's id is not in the object's model; check both names, and give the model file",
    "the two kinds cannot be paired; only a point or line may lie in a larger feature",
    "a normal, axis or direction is zero",
    "a radius, length or slide is negative or not finite",
    "the scene patch's covariance is zero or missing; give it, or set sd_position and sd_direction",
)
NOISE_REPLACED = "the scene patch's covariance is zero or missing; the configured noise is used"

_TINY = 1e-30
_PRESENT = np.stack([HAS_POINT, HAS_DIRECTION], axis=1).repeat(3, axis=1)
_PRESENT[NAMED] = True


@dataclass(frozen=True, eq=False)
class Screened:
    pairings: Pairings
    """The valid ones: finite, with unit directions, and zeros in the parts that a kind lacks."""
    faults: IntArray
    """For each pairing that was given, 0 or an index into `FAULT_REASONS`."""
    replaced: BoolArray
    """For each pairing that was given, whether it took the configured noise."""


def screen(pairings: Pairings, parameters: PoseParameters) -> Screened:
    """Check every pairing. Each fault costs only the pairing that has it."""
    faults = np.zeros(len(pairings), dtype=int)
    if _is_plain(pairings, parameters):
        return Screened(pairings, faults, faults > 0)
    with np.errstate(all="ignore"):
        model = _screen_patches(pairings.model, faults)
        scene = _screen_patches(pairings.scene, faults)
        scene, replaced = _with_noise(scene, model, parameters, faults)
    scales = (parameters.position_noise_scale, parameters.direction_noise_scale)
    if scales != (1.0, 1.0):
        scene = scene.with_noise_scaled(np.where(pairings.known[:, None], 1.0, scales))
    if ((model.kinds != scene.kinds) | (model.kinds == RAY)).any():
        relations = relations_of(model.kinds, scene.kinds)
        _mark(faults, relations.point_degrees + relations.direction_degrees == 0, BAD_MATCH)
    slides = pairings.slide_variances
    if slides.any():
        _mark(faults, ~(slides >= 0), BAD_SIZE)
        slides = np.where(slides < UNUSED_VARIANCE, slides, 0.0)
    cleaned = dataclasses.replace(pairings, model=model, scene=scene, slide_variances=slides)
    if faults.any():
        return Screened(cleaned[faults == 0], faults, replaced & (faults == 0))
    return Screened(cleaned, faults, replaced)


def _is_plain(pairings: Pairings, parameters: PoseParameters) -> bool:
    """Recognise in few steps the usual input that needs no change: valid planes and axes."""
    model, scene = pairings.model, pairings.scene
    if not (len(pairings) and model.exact and scene.isotropic):
        return False
    directions = np.concatenate([model.directions, scene.directions])
    sizes = [pairings.slide_variances]
    for side in (model, scene):
        sizes += [side.radii, side.radius_variances, side.half_lengths, np.abs(side.points.ravel())]
    return (
        parameters.position_noise_scale == parameters.direction_noise_scale == 1
        and not np.count_nonzero(model.kinds != scene.kinds)
        and _is_within(model.kinds, PLANE, LINE)
        and _is_within(np.concatenate(sizes), 0.0, MAX_COORDINATE)
        and _is_within(part_variances(scene.covariances).ravel(), _TINY, UNUSED_VARIANCE / 2)
        and _is_within(np.einsum("ni,ni->n", directions, directions), 1 - 1e-12, 1 + 1e-12)
    )


def _is_within(values: Array, least: float, most: float) -> bool:
    """`argmin` takes a third of the time of `min`, and finds a NaN too."""
    return bool(least <= values[values.argmin()] and values[values.argmax()] <= most)


def moved_scene(pairings: Pairings, target_from_scene: Transform) -> Pairings:
    """Return unscreened pairings with the scene in another frame, and their faults unchanged.

    A rotation would spread a NaN in a part that a kind lacks, or an "unused" variance, over
    numbers that are valid.
    """
    scene = pairings.scene
    with np.errstate(all="ignore"):
        covariances, codes = checked_covariances(_without_absent(scene), singular_ok=True)
        moved = dataclasses.replace(
            pairings, scene=dataclasses.replace(scene, covariances=covariances)
        ).with_scene_in(target_from_scene)
    unturned = (codes != 0) | _isotropic_rows(covariances)
    kept = np.where((codes != 0)[:, None, None], scene.covariances, covariances)
    covariances = np.where(unturned[:, None, None], kept, moved.scene.covariances)
    return dataclasses.replace(
        moved, scene=dataclasses.replace(moved.scene, covariances=covariances)
    )


def _isotropic_rows(covariances: Array) -> BoolArray:
    diagonals = part_variances(covariances).repeat(3, axis=1)
    return (covariances == diagonals[:, :, None] * np.eye(6)).all(axis=(1, 2))


def _without_absent(patches: Patches) -> Array:
    """Return the covariances with zeros in the parts that a valid kind lacks."""
    present = _PRESENT[np.clip(patches.kinds, NAMED, RAY)]
    return np.where(present[:, :, None] & present[:, None, :], patches.covariances, 0.0)


def _mark(faults: IntArray, faulty: Array, code: int | IntArray) -> None:
    """Give `code` to the faulty pairings that have none yet."""
    faults[:] = np.where(faulty & (faults == 0), code, faults)


def _screen_patches(patches: Patches, faults: IntArray) -> Patches:
    kinds, points, directions = patches.kinds, patches.points, patches.directions
    covariances = patches.covariances
    lowest, highest = kinds.min(initial=PLANE), kinds.max(initial=PLANE)
    if lowest < PLANE or highest > RAY:
        _mark(faults, kinds == NAMED, UNKNOWN_NAME)
        _mark(faults, (kinds < NAMED) | (kinds > RAY), UNKNOWN_KIND)
        kinds = np.clip(kinds, PLANE, RAY)
    directed = HAS_DIRECTION[kinds]
    if highest >= DIRECTION or not directed.all():
        present = _PRESENT[kinds]
        points = np.where(present[:, :3], points, 0.0)
        directions = np.where(present[:, 3:], directions, 0.0)
        covariances = _without_absent(patches)

    lengths = np.sqrt(np.einsum("ni,ni->n", directions, directions)) + ~directed
    codes = mean_faults(np.hstack([points, directions]))
    codes[(codes == 0) & (lengths < 1e-9)] = NO_DIRECTION
    _mark(faults, codes != 0, codes)
    # Dividing a unit vector again would let one faulty pairing change the others' last digits.
    lengths[np.abs(lengths**2 - 1) < 1e-12] = 1.0
    directions = np.where((codes == 0)[:, None], directions / lengths[:, None], (0, 0, 1.0))

    if patches.radii.any() or patches.half_lengths.any() or patches.radius_variances.any():
        sizes = np.stack([patches.radii, patches.half_lengths])
        plausible = ((sizes >= 0) & (sizes <= MAX_COORDINATE)).all(axis=0)
        _mark(faults, ~(plausible & (patches.radius_variances >= 0)), BAD_SIZE)
    rest = (patches.radii, patches.radius_variances, patches.half_lengths, patches.concave)
    cleaned = Patches(kinds, points, directions, covariances, *rest, patches.ids, patches.outlines)
    variances = part_variances(covariances)
    if cleaned.exact or (
        cleaned.isotropic and 0 <= variances.min() <= variances.max() <= UNUSED_VARIANCE
    ):
        return cleaned
    covariances, codes = checked_covariances(covariances, singular_ok=True)
    _mark(faults, codes != 0, codes)
    return dataclasses.replace(cleaned, covariances=covariances)


def _with_noise(
    scene: Patches, model: Patches, parameters: PoseParameters, faults: IntArray
) -> tuple[Patches, BoolArray]:
    """Replace noise that is zero along anything that a patch measures, or refuse the patch."""
    replaced = np.zeros(len(scene), dtype=bool)
    covariances = scene.covariances
    if scene.isotropic:
        zero = part_variances(covariances) < _TINY
        if not zero.any():
            return scene, replaced
    else:
        zero = _singular_parts(scene)
    if not model.exact:
        # The model may carry all of the noise.
        zero &= _singular_parts(model)
    covariances = covariances.copy()
    parts = (
        (slice(0, 3), zero[:, 0] & HAS_POINT[scene.kinds], parameters.sd_position),
        (slice(3, 6), zero[:, 1] & HAS_DIRECTION[scene.kinds], parameters.sd_direction),
    )
    for part, lacking, deviation in parts:
        if deviation == 0:
            _mark(faults, lacking, NO_NOISE)
            continue
        covariances[lacking, part, :] = covariances[lacking, :, part] = 0.0
        covariances[lacking, part, part] = deviation**2 * np.eye(3)
        replaced |= lacking
    return dataclasses.replace(scene, covariances=covariances), replaced


def local_axes(directions: Array) -> Array:
    """Return (n, 3, 3) whose rows are two normals to each direction, then the direction itself."""
    along = np.where(directions.any(axis=1, keepdims=True), directions, (0.0, 0.0, 1.0))
    across = perpendicular_basis(along).transpose(0, 2, 1)
    return np.concatenate([across, along[:, None, :]], axis=1)


def _singular_parts(patches: Patches) -> BoolArray:
    """Return (n, 2): whether point, and direction, claim no error in something they measure."""
    axes = local_axes(patches.directions)
    measured = np.ones((len(patches), 2, 3), dtype=bool)
    measured[patches.kinds == PLANE, 0, :2] = False
    measured[IS_AXIS[patches.kinds], 0, 2] = False
    measured[:, 1, 2] = False
    blocks = np.stack([patches.covariances[:, :3, :3], patches.covariances[:, 3:, 3:]], axis=1)
    local = axes[:, None] @ blocks @ axes[:, None].swapaxes(2, 3)
    local = np.where(measured[..., None] & measured[..., None, :], local, np.eye(3))
    codes = checked_covariances(local.reshape(-1, 3, 3))[1].reshape(-1, 2)
    unused = (np.einsum("npii->npi", blocks) >= UNUSED_VARIANCE).any(axis=2)
    return (codes != 0) & ~unused
