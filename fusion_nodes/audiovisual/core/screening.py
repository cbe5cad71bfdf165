"""Refuse the blobs and delays that cannot be used, each with its reason."""

import dataclasses
import math

import numpy as np

from fusion_nodes.audiovisual.core.measurements import MAX_BLOBS, MAX_DELAYS, Blobs, Delays
from fusion_nodes.audiovisual.core.parameters import LocaliserParameters
from fusion_nodes.geometry.arrays import Array
from fusion_nodes.geometry.gaussians import (
    FAULT_REASONS,
    UNUSED_VARIANCE,
    ZERO,
    checked_covariances,
)
from fusion_nodes.sensors.rig import Camera, Rig
from fusion_nodes.streams.rejections import Rejections

UNKNOWN_CAMERA = "the camera is not in the rig; check its name"
TOO_MANY_BLOBS = f"more than {MAX_BLOBS} blobs in one image; raise the detector's threshold"
BAD_PIXEL = "a pixel is NaN or infinite"
OUTSIDE_IMAGE = "a pixel lies far outside the image; check the camera's size and detector_size"
NO_RAY = "no ray gives this pixel through the lens; check distortion, or mark it as rectified"
ZERO_PIXEL_VARIANCE = "a variance is zero, so pixel_sd is used in its place"
UNUSED_PIXEL = "both variances say that it is unused"
UNIT_PIXELS = (
    "pixels lie between 0 and 1; if they are shares of the image, set detector_size [1, 1]"
)

UNKNOWN_MICROPHONE = "a microphone is not in the rig; check its name"
SAME_MICROPHONE = "the two microphones are at one place"
TOO_MANY_DELAYS = f"more than {MAX_DELAYS} delays in one window; send fewer pairs or peaks"
BAD_DELAY = "a delay, variance or peak is NaN, infinite or negative where it cannot be"
TOO_LONG = "a delay is longer than sound takes between its microphones; check their positions"
WRONG_UNIT = "a delay is many times too long; give seconds, not samples or milliseconds"
ZERO_DELAY_VARIANCE = "a variance is zero, so delay_sd is used in its place"

_IMAGE_MARGIN = 0.5
_SMALLEST_PIXEL_VARIANCE = 1e-4
_SMALLEST_DELAY_VARIANCE = 1e-14
_LARGEST_DELAY_VARIANCE = 1.0


def pixel_fault(u: float, v: float, size: tuple[int, int]) -> str:
    """Return why a pixel of an image of this size is unusable, or nothing."""
    if abs(u / size[0] - 0.5) <= 0.5 + _IMAGE_MARGIN >= abs(v / size[1] - 0.5):
        return ""
    return OUTSIDE_IMAGE if math.isfinite(u) and math.isfinite(v) else BAD_PIXEL


def delay_fault(delay: float, variance: float, longest: float | None) -> str:
    """Return why a delay is unusable, or nothing. `longest` is the pair's spacing in seconds."""
    if longest is None:
        return UNKNOWN_MICROPHONE
    if longest < 1e-7:
        return SAME_MICROPHONE
    if not (math.isfinite(delay) and variance >= 0):
        return BAD_DELAY
    # The spare 2% allows for warmer or colder air.
    if abs(delay) <= 1.02 * longest + 4 * math.sqrt(min(variance, longest**2)):
        return ""
    return WRONG_UNIT if abs(delay) > 20 * longest else TOO_LONG


def screen_blobs(
    rig: Rig, blobs: Blobs, parameters: LocaliserParameters, rejections: Rejections
) -> Blobs:
    """Return the usable blobs, in pixels of the camera's own image, with its noise scale."""
    name, camera = blobs.camera, rig.cameras.get(blobs.camera)
    if camera is None or len(blobs) > MAX_BLOBS:
        rejections.add(name, UNKNOWN_CAMERA if camera is None else TOO_MANY_BLOBS, len(blobs))
        return Blobs.empty(name)
    size = camera.detector_size or camera.lens.size
    kept, repaired = [], {}
    values = zip(blobs.pixels.tolist(), blobs.covariances.tolist(), strict=True)
    for row, ((u, v), ((uu, uv), (vu, vv))) in enumerate(values):
        fault = pixel_fault(u, v, size)
        plain = _SMALLEST_PIXEL_VARIANCE < uu < 1e6 > vv > _SMALLEST_PIXEL_VARIANCE
        if not fault and not (plain and uv == vu and uv * uv < 0.99 * uu * vv):
            default = default_pixel_covariance(camera, parameters)
            repaired[row], fault = _repaired(blobs.covariances[row], default)
        if not fault and 0 < u < 1 > v > 0 and size != (1, 1):
            fault = UNIT_PIXELS
        if fault:
            rejections.add(name, fault, detail=f"pixel ({u:g}, {v:g})")
        if fault in ("", ZERO_PIXEL_VARIANCE):
            kept.append(row)
    if repaired:
        covariances = np.array([repaired.get(i, c) for i, c in enumerate(blobs.covariances)])
        blobs = dataclasses.replace(blobs, covariances=covariances)
    if len(kept) < len(blobs):
        blobs = blobs.select(np.array(kept, dtype=int))
    if camera.detector_size is None and camera.noise_scale == 1:
        return blobs
    stretch = np.divide(camera.lens.size, size)
    spread = np.outer(stretch, stretch) * camera.noise_scale**2
    heights = None if blobs.face_heights is None else blobs.face_heights * stretch[1]
    return dataclasses.replace(
        blobs,
        pixels=blobs.pixels * stretch,
        covariances=blobs.covariances * spread,
        face_heights=heights,
    )


def default_pixel_covariance(camera: Camera | None, parameters: LocaliserParameters) -> Array:
    """Return the covariance (2, 2) of a blob that states none, in the detector's pixels."""
    if camera is None or camera.detector_size is None:
        return parameters.pixel_sd**2 * np.eye(2)
    return np.diag((parameters.pixel_sd * np.divide(camera.detector_size, camera.lens.size)) ** 2)


def _repaired(covariance: Array, default: Array) -> tuple[Array, str]:
    (checked,), (fault,) = checked_covariances(covariance[None])
    if fault == ZERO:
        return default, ZERO_PIXEL_VARIANCE
    # The floor keeps a claim of near-perfection from swamping the arithmetic.
    variances = checked.diagonal()
    floor = np.minimum(_SMALLEST_PIXEL_VARIANCE, 1e-3 * default) + 1e-6 * np.diag(variances)
    useless = variances.min() >= UNUSED_VARIANCE
    return checked + floor, UNUSED_PIXEL if useless else FAULT_REASONS[fault]


def screen_delays(
    rig: Rig, delays: Delays, parameters: LocaliserParameters, rejections: Rejections
) -> Delays:
    """Return the usable delays, with their array's noise scale."""
    if len(delays) > MAX_DELAYS:
        rejections.add(rig.array_of.get(delays.pairs[0][0], "delays"), TOO_MANY_DELAYS, len(delays))
        return Delays.empty()
    kept, variances = [], []
    values = delays.delays.tolist(), delays.variances.tolist(), delays.peaks.tolist()
    for row, (pair, delay, stated, peak) in enumerate(zip(delays.pairs, *values, strict=True)):
        array = rig.array_of.get(pair[0])
        variance = parameters.delay_sd**2 if stated == 0 else stated
        fault = delay_fault(delay, variance, rig.longest_delay(pair))
        if not fault and not 0 <= peak < math.inf:
            fault = BAD_DELAY
        if fault or stated == 0:
            detail = f"{pair[0]}, {pair[1]}: {delay:g} s"
            rejections.add(array or "delays", fault or ZERO_DELAY_VARIANCE, detail=detail)
        if array and not fault and variance < _LARGEST_DELAY_VARIANCE:
            kept.append(row)
            scale = rig.arrays[array].noise_scale
            variances.append(max(variance * scale**2, _SMALLEST_DELAY_VARIANCE))
    if len(kept) < len(delays):
        delays = delays.select(np.array(kept, dtype=int))
    if variances == values[1]:
        return delays
    return dataclasses.replace(delays, variances=np.array(variances))
