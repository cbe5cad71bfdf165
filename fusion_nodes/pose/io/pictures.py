"""Draw the outlines of the parts that were found over their image."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from fusion_nodes.geometry.arrays import Array
from fusion_nodes.pose.core.result import FIXED, STATUS_NAMES
from fusion_nodes.pose.matcher.following import Part

_FIXED, _IN_DOUBT = (0, 255, 80), (255, 60, 255)


def draw_picture(
    path: Path, background: Array, parts: Sequence[Part], pixels_of: Callable[[Array], Array]
) -> None:
    """Write a PNG of a colour image, or of depths shaded from near and light to far and dark."""
    if background.dtype != np.uint8:
        known = background[np.isfinite(background)]
        near, far = np.percentile(known, [1, 95]) if len(known) else (0, 1)
        shades = 235 - 195 * ((background - near) / max(far - near, 1e-9)).clip(0, 1)
        background = np.nan_to_num(shades).astype(np.uint8)
    picture = Image.fromarray(background).convert("RGB")
    pen = ImageDraw.Draw(picture)
    for part in parts:
        status, pixels = part.estimate.status, pixels_of(part.instance.outline).clip(-1e4, 1e5)
        colour = _FIXED if status == FIXED else _IN_DOUBT
        for u, v in pixels.tolist():
            pen.ellipse((u - 1, v - 1, u + 1, v + 1), colour)
        text = f"{part.label}\n{STATUS_NAMES[status]} {part.instance.score:.2f}"
        text = text.encode("ascii", "replace").decode()
        corner = tuple(pixels.mean(axis=0) - (30, 12))
        pen.rectangle(pen.multiline_textbbox(corner, text), (0, 0, 0))
        pen.multiline_text(corner, text, colour)
    picture.save(path, "PNG")
