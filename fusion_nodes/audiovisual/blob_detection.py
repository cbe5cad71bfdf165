"""Blobs by threshold and centre of mass (Kelly et al., section 3), or faces, with covariances."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fusion_nodes.audiovisual.core.measurements import MAX_BLOBS, Blobs
from fusion_nodes.audiovisual.front_ends.faces import detect_faces, face_detector
from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.parameters import check_parameters, parameter
from fusion_nodes.sensors.lens import MAX_PIXELS

_COLOURS = ("red", "green", "blue")
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_NOISE_ROWS = 16
_DEPTHS = (10, 12, 14, 16)
"""Bits that cameras fill of a 16-bit pixel."""


@dataclass(frozen=True)
class BlobParameters:
    """How blobs are found in an image."""

    target: str = parameter(
        "bright",
        "What a blob is. For a colour, the threshold is on its excess over the other two.",
        choices=("bright", "dark", *_COLOURS),
    )
    threshold: float = parameter(
        0.5, "Pixels above this share of full scale belong to blobs.", above=0, maximum=0.999
    )
    min_area: int = parameter(3, "Smaller blobs are noise.", unit="px²", minimum=1)
    max_share: float = parameter(
        0.1, "Blobs that cover more of the image are windows or walls.", above=0, maximum=1
    )
    max_blobs: int = parameter(20, "Only the strongest are kept.", minimum=1, maximum=MAX_BLOBS)
    pixel_floor: float = parameter(
        0.3,
        "Standard deviation added because a blob's middle is not quite the source.",
        unit="px",
        minimum=1e-3,
        maximum=1e4,
    )
    rectified: bool = parameter(False, "The images have their lens distortion removed already.")
    face_model: str = parameter("", "YuNet's ONNX file. With it, blobs are the mouths of faces.")
    face_score: float = parameter(0.6, "Less certain faces are left out.", above=0, maximum=1)
    face_image_size: int = parameter(
        720,
        "Faces are sought with the image's longer side scaled to this. More finds smaller faces.",
        unit="px",
        minimum=32,
        maximum=4096,
    )

    def __post_init__(self) -> None:
        check_parameters(self)


class BlobFinder:
    """Finds the blobs of one camera's images, and learns how many bits its 16-bit pixels use."""

    def __init__(self, parameters: BlobParameters | None, camera: str) -> None:
        self.parameters, self.camera = parameters or BlobParameters(), camera
        self._brightest, self._bits = 0, 16
        if self.parameters.face_model:
            face_detector(self.parameters.face_model)

    def note_depth(self, image: Array) -> None:
        """Take a 16-bit image as one of a sample that shows the camera's whole range."""
        self._brightest = max(self._brightest, int(image.max(initial=0)))
        self._bits = next(bits for bits in _DEPTHS if self._brightest < 2**bits)

    def find(self, image: Array) -> Blobs:
        if image.dtype == np.uint16:
            # A dark image says nothing of the range, but one that saturates does.
            peak = max(self._brightest, int(image.max(initial=0)))
            if peak >= 2**self._bits or peak + 1 in (2**bits for bits in _DEPTHS):
                self.note_depth(image)
            self._brightest, image = peak, image << np.uint16(16 - self._bits)
        return detect_blobs(image, self.parameters, self.camera)


def detect_blobs(
    image: ArrayLike, parameters: BlobParameters | None = None, camera: str = ""
) -> Blobs:
    """Return the blobs of an image, the strongest first; the top left pixel's centre is (0, 0).

    `image` is grey (rows, columns) or RGB (rows, columns, 3 or 4). Full scale is the largest
    value of an integer type, and 1 for floats. Pixels that are not finite belong to no blob.
    """
    from scipy import ndimage

    p = parameters or BlobParameters()
    strength, full_scale = _strength(np.asarray(image), "bright" if p.face_model else p.target)
    if p.face_model and strength.size:
        colours = np.asarray(image)[..., :3] if np.shape(image)[2:] in ((3,), (4,)) else strength
        if colours.dtype != np.uint8:
            colours = np.clip(np.nan_to_num(colours * (255 / full_scale)), 0, 255).astype(np.uint8)
        faces = detect_faces(colours, p.face_model, p.face_score, p.face_image_size, camera)
        return replace(faces.select(np.arange(len(faces))[: p.max_blobs]), rectified=p.rectified)
    mask = strength > p.threshold * full_scale
    rows, columns = np.flatnonzero(mask.any(axis=1)), np.flatnonzero(mask.any(axis=0))
    if not len(rows):
        return Blobs(camera, np.empty((0, 2)), np.empty((0, 2, 2)), p.rectified, np.empty(0))
    # Labelling is the costly part, and a marker fills little of the image.
    top, left = rows[0], columns[0]
    crop = mask[top : rows[-1] + 1, left : columns[-1] + 1]
    labels, _ = ndimage.label(crop, np.ones((3, 3)))
    areas = np.bincount(labels[crop])
    plausible = (areas >= p.min_area) & (areas <= p.max_share * mask.size)
    members = np.flatnonzero(crop)
    members = members[plausible[labels.ravel()[members]]]
    owners = (np.cumsum(plausible) - 1)[labels.ravel()[members]]
    v, u = np.divmod(members, crop.shape[1])
    # Weights that start from zero keep the centre from jumping as pixels cross the threshold.
    weights = np.minimum(strength[v + top, u + left] / full_scale, 1e6).astype(float) - p.threshold
    pixels = np.column_stack([u + left, v + top])
    noise = _pixel_noise(strength) / full_scale
    masses, centres, covariances = _moments(
        pixels, np.maximum(weights, 1e-9), owners, noise, mask.shape[::-1]
    )
    kept = np.argsort(-masses, kind="stable")[: p.max_blobs]
    scores = np.minimum(masses / areas[plausible] + p.threshold, 1.0)
    covariances = covariances[kept] + p.pixel_floor**2 * np.eye(2)
    return Blobs(camera, centres[kept], covariances, p.rectified, scores[kept])


def _strength(image: Array, target: str) -> tuple[Array, float]:
    """Return an image (rows, columns) in which the target is high, and its full scale."""
    if image.ndim == 3 and image.shape[2] == 1:
        image = image[..., 0]
    is_colour = image.ndim == 3 and image.shape[2] in (3, 4)
    if not (image.ndim == 2 or is_colour) or image.dtype.kind not in "buif":
        raise InputError("an image must be numbers of shape (rows, columns) or (rows, columns, 3)")
    if image.shape[0] * image.shape[1] > MAX_PIXELS:
        raise InputError(f"the image has more than {MAX_PIXELS:,} pixels; scale it down")
    if target in _COLOURS and not is_colour:
        raise InputError(f"the image is grey, so has no {target}; set target to bright or dark")
    full_scale = float(np.iinfo(image.dtype).max) if image.dtype.kind in "ui" else 1.0
    with np.errstate(all="ignore"):
        if target in _COLOURS:
            index = _COLOURS.index(target)
            others = np.maximum(image[..., (index + 1) % 3], image[..., (index + 2) % 3])
            strength = image[..., index].astype(np.float32) - others
        else:
            strength = image[..., :3].astype(np.float32) @ _LUMA if is_colour else image
        if target == "dark":
            strength = np.float32(full_scale) - strength
    if image.dtype.kind == "f":
        strength = np.where(np.abs(strength) < 1e30, strength, 0)
    return strength, full_scale


def _pixel_noise(strength: Array) -> float:
    """Return the noise's standard deviation, from the steps between neighbours in a few rows."""
    rows = strength[:: max(len(strength) // _NOISE_ROWS, 1)].astype(float)
    steps = np.abs(np.diff(rows, axis=1))
    # The median of |a - b| is 0.954 standard deviations, whatever edges the image has.
    return float(np.median(steps)) / 0.954 if steps.size else 0.0


def _moments(
    pixels: IntArray, weights: Array, owners: IntArray, noise: float, size: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Return each blob's mass (n,), centre (n, 2) and the covariance (n, 2, 2) of that centre."""

    def total(values: Array) -> Array:
        return np.bincount(owners, values).astype(float)

    masses, areas = total(weights), np.bincount(owners)
    centres = np.column_stack([total(weights * axis) / masses for axis in pixels.T])
    du, dv = (pixels - centres[owners]).T
    scatter = np.stack([total(du * du), total(du * dv), total(du * dv), total(dv * dv)], axis=1)
    # However faint the blob, its centre lies within it.
    gains = np.minimum((noise / masses) ** 2, 1 / areas)
    covariances = (scatter * gains[:, None]).reshape(-1, 2, 2)
    # Where the image's border cuts a blob, as much again may lie beyond it.
    for axis in (0, 1):
        cut = total((pixels[:, axis] == 0) | (pixels[:, axis] == size[axis] - 1))
        covariances[:, axis, axis] += (cut / 4) ** 2 + (cut > 0) * scatter[:, 3 * axis] / areas
    return masses, centres, covariances
