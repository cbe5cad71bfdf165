"""What cameras and arrays report at one time, as it arrives: nothing here is checked yet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fusion_nodes.geometry.arrays import Array, IntArray
from fusion_nodes.sensors.rig import Pair, Rig

MAX_BLOBS = 200
"""The most blobs in one image."""
MAX_DELAYS = 4000
"""The most delays in one window of audio, rival peaks included."""


@dataclass(frozen=True, eq=False)
class Blobs:
    """One camera's detections in one image: pixels (n, 2) and covariances (n, 2, 2) in px².

    `rectified` says that lens distortion is already removed. `scores` (n,), `ids` and `labels`
    are optional. So are `face_heights` (n,): in pixels where the blob is a face, else 0.
    """

    camera: str
    pixels: Array
    covariances: Array
    rectified: bool = False
    scores: Array | None = None
    ids: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    face_heights: Array | None = None

    def __len__(self) -> int:
        return len(self.pixels)

    @classmethod
    def empty(cls, camera: str) -> "Blobs":
        return cls(camera, np.empty((0, 2)), np.empty((0, 2, 2)))

    def flipped(self) -> "Blobs":
        """Return the same pixels, read as the other kind: raw or rectified."""
        return replace(self, rectified=not self.rectified)

    def select(self, rows: IntArray) -> "Blobs":
        """Return the blobs at these indices."""
        return Blobs(
            self.camera,
            self.pixels[rows],
            self.covariances[rows],
            self.rectified,
            None if self.scores is None else self.scores[rows],
            tuple(self.ids[row] for row in rows) if self.ids else (),
            tuple(self.labels[row] for row in rows) if self.labels else (),
            None if self.face_heights is None else self.face_heights[rows],
        )


def face_heights(widths: Array, heights: Array, labels: Sequence[str]) -> Array:
    """Return the heights of the boxes that are faces, by label or else by shape; 0 for others."""
    named = np.array(["face" in label.lower() for label in labels], bool)
    unnamed = np.array([not label for label in labels], bool)
    return np.where(named | (unnamed & (heights >= widths) & (heights < 1.7 * widths)), heights, 0)


@dataclass(frozen=True, eq=False)
class Delays:
    """Delays from one window of audio. A pair may recur, with rival peaks or other talkers.

    `delays` (m,) are arrival at a pair's first microphone minus arrival at its second, in
    seconds, and `variances` (m,) are in s². `peaks` (m,) are the heights of the normalised
    correlation, up to 1, or 0 where not given. `window` is the audio's length in seconds, or 0.
    A `steady` sound does not rise above its own background, as from a motor, so is not speech.
    """

    pairs: tuple[Pair, ...]
    delays: Array
    variances: Array
    peaks: Array
    window: float = 0.0
    steady: bool = False

    def __len__(self) -> int:
        return len(self.pairs)

    @classmethod
    def empty(cls, window: float = 0.0) -> "Delays":
        return cls((), np.empty(0), np.empty(0), np.empty(0), window)

    def flipped(self) -> "Delays":
        """Return the same delays, read with the other sign."""
        return replace(self, delays=-self.delays)

    def select(self, rows: IntArray) -> "Delays":
        """Return the delays at these indices."""
        pairs = tuple(self.pairs[row] for row in rows)
        values = self.delays[rows], self.variances[rows], self.peaks[rows]
        return Delays(pairs, *values, self.window, self.steady)

    def by_array(self, rig: Rig) -> dict[str, "Delays"]:
        """Part the delays by the array of each pair's first microphone."""
        owners = [rig.array_of[first] for first, _ in self.pairs]
        if len(names := sorted(set(owners))) == 1:
            return {names[0]: self}
        return {name: self.select(np.flatnonzero(np.array(owners) == name)) for name in names}
