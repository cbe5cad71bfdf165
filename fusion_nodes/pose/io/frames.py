"""Scenes from files: depth images with their colours and a detector's hints, or clouds.

A BOP folder (bop.felk.cvut.cz) is in millimetres, and each of its images has its own camera.
"""

import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import binary_dilation

from fusion_nodes.errors import InputError
from fusion_nodes.files.images import read_image
from fusion_nodes.files.table_cells import parse_time
from fusion_nodes.files.text_file import read_text
from fusion_nodes.geometry.arrays import Array, BoolArray
from fusion_nodes.geometry.transform import Transform
from fusion_nodes.pose.io.depth_images import MAX_HINTS, DepthCamera
from fusion_nodes.pose.io.pose_table import PoseKey, PoseRow
from fusion_nodes.pose.matcher.selection import Hint
from fusion_nodes.streams.stamps import MAX_STAMP, SECOND

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".pgm", ".ppm", ".jpg", ".jpeg", ".bmp")

_MAX_JSON_BYTES = 256 * 2**20
_MASK_MARGIN = 3
"""Pixels."""


@dataclass(frozen=True)
class Frame:
    """One image or cloud of a numbered scene; `number` is what a detector's boxes call it."""

    path: Path
    number: int
    stamp: int
    scene: int = 0
    colour: Path | None = None
    matrix: Array | None = None
    """Its own camera matrix, and next the metres in one step of its depth."""
    unit: float = 0.0


def read_pixels(path: Path) -> Array:
    try:
        return read_image(path)
    except InputError as error:
        raise InputError(f"{path}: {error if path.is_file() else 'no such file'}") from None


def _files(path: Path, suffixes: Collection[str]) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = [each for each in path.iterdir() if each.suffix.lower() in suffixes]
    files = [each for each in files if not each.name.startswith(".")]
    if not files:
        raise InputError(f"{path}: holds no file of {', '.join(suffixes)}")
    return sorted(files, key=lambda each: ([int(n) for n in re.findall(r"\d+", each.stem)], each))


def sequence(path: Path, suffixes: Collection[str], colours: Path | None = None) -> list[Frame]:
    """Return a file, or a folder's files in order, each with the colour image of the same rank.

    The number that ends a name is the time in seconds; if the names do not tell, it is the rank.
    """
    files = _files(path, suffixes)
    partners = _files(colours, IMAGE_SUFFIXES) if colours else []
    if colours and len(partners) != len(files):
        raise InputError(f"{colours}: has {len(partners)} images, but {path} has {len(files)}")
    endings = [re.search(r"\d+(\.\d+)?$", each.stem) for each in files]
    stamps = [parse_time(ending[0], ".") if ending else None for ending in endings]
    times = [stamp for stamp in stamps if stamp is not None and stamp <= MAX_STAMP]
    if len(set(times)) < len(files):
        times = [rank * SECOND for rank in range(len(files))]
    counted = not any(stamp % SECOND for stamp in times)
    frames = [
        Frame(
            file,
            stamp // SECOND if counted else rank,
            stamp,
            colour=partners[rank] if partners else None,
        )
        for rank, (file, stamp) in enumerate(zip(files, times, strict=True))
    ]
    return sorted(frames, key=lambda frame: frame.stamp)


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path, _MAX_JSON_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not JSON: {error}") from None


def bop_scenes(folder: Path) -> list[Path]:
    """Return the folders of a BOP data set's test scenes."""
    found = sorted(folder.glob("test*/*/scene_camera.json"))
    scenes = [path.parent for path in found if path.parent.name.isdecimal()]
    if not scenes:
        raise InputError(f"{folder}: is no BOP folder, for it has no test/000001/scene_camera.json")
    return scenes


def bop_frames(folder: Path) -> Iterator[Frame]:
    for scene in bop_scenes(folder):
        path = scene / "scene_camera.json"
        try:
            cameras = {
                int(number): (np.reshape(each["cam_K"], (3, 3)) + 0.0, float(each["depth_scale"]))
                for number, each in read_json(path).items()
            }
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: each image needs cam_K and depth_scale ({error})") from None
        for file in _files(scene / "depth", IMAGE_SUFFIXES):
            if not file.stem.isdecimal() or int(file.stem) not in cameras:
                raise InputError(f"{path}: has no camera for {file.name}")
            number = int(file.stem)
            colours = (
                each for kind in ("rgb", "gray") for each in scene.glob(f"{kind}/{file.stem}.*")
            )
            matrix, scale = cameras[number]
            stamp, colour = number * SECOND, next(colours, None)
            yield Frame(file, number, stamp, int(scene.name), colour, matrix, scale / 1000)


def bop_truth(folder: Path) -> Iterator[tuple[PoseKey, PoseRow]]:
    """Yield the true instances of a BOP folder, in metres."""
    for scene in bop_scenes(folder):
        path = scene / "scene_gt.json"
        try:
            for number, instances in read_json(path).items():
                for each in instances:
                    rotation = np.reshape(each["cam_R_m2c"], (3, 3)) + 0.0
                    pose = Transform(rotation, np.reshape(each["cam_t_m2c"], 3) / 1000)
                    key = int(number) * SECOND, f"obj_{int(each['obj_id']):06d}"
                    yield key, PoseRow(pose, scene=scene.name.lstrip("0"))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: is not BOP's truth ({error})") from None


class Detections:
    """A file of a detector's boxes or masks, in BOP's format."""

    def __init__(self, path: Path, names: list[str], by_scene: bool) -> None:
        self._path, self._names, self._by_scene = path, names, by_scene
        self._entries: dict[tuple[int, int], list[Any]] = defaultdict(list)
        content = read_json(path)
        try:
            for entry in sorted(content, key=lambda each: -float(each.get("score", 1))):
                scene = int(entry["scene_id"]) if by_scene else 0
                self._entries[scene, int(entry.get("image_id", 0))].append(entry)
        except (AttributeError, KeyError, TypeError, ValueError, OverflowError) as error:
            form = "a list of objects with scene_id, image_id, category_id and bbox"
            raise InputError(f"{path}: must be {form} ({error})") from None

    def hints(self, frame: Frame, camera: DepthCamera) -> list[Hint]:
        """Return an image's best hints. One of a class that has no mesh gives none."""
        hints = []
        try:
            for entry in self._entries[frame.scene, frame.number][:MAX_HINTS]:
                if (name := self._name(entry.get("category_id", ""))) is None:
                    continue
                if isinstance(mask := entry.get("segmentation"), dict):
                    hints.append(camera.mask_hint(_decoded(mask, camera.size), name))
                else:
                    hints.append(camera.box_hint(entry["bbox"], name))
        except (InputError, KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(
                f"{self._path}: image {frame.number}: bad box or mask: {error}"
            ) from None
        return hints

    def _name(self, category: object) -> str | None:
        """Return the mesh that a class stands for: by name, by its number, or else by its rank."""
        if category == "" or category in self._names:
            return str(category)
        numbered = {object_number(name): name for name in self._names}
        if None in numbered:
            numbered = dict(enumerate(self._names, start=1))
            if len(self._names) == 1:
                return self._names[0]
        return numbered.get(int(str(category))) if str(category).isdecimal() else None


def object_number(name: str) -> int | None:
    """Return 5 for BOP's `obj_000005`."""
    found = re.fullmatch(r"obj_(\d+)", name)
    return int(found[1]) if found else None


def _decoded(mask: dict[str, Any], size: tuple[int, int]) -> BoolArray:
    """Return a mask in COCO's run-length code, which goes down the columns, a little widened."""
    counts = mask["counts"]
    runs = np.array(_runs(counts) if isinstance(counts, str) else counts, dtype=int)
    if list(mask["size"]) != [size[1], size[0]] or runs.sum() != size[0] * size[1]:
        raise InputError("the mask and the depth image differ in size")
    pixels = np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(size).T
    return binary_dilation(pixels, iterations=_MASK_MARGIN)


def _runs(text: str) -> list[int]:
    """Unpack signed numbers of five bits to a letter; from the fourth on they are differences."""
    runs: list[int] = []
    value = shift = 0
    for code in (ord(letter) - 48 for letter in text):
        value, shift = value | (code & 31) << shift, shift + 5
        if not code & 32:
            value -= (code & 16) << (shift - 4)
            runs.append(value + (runs[-2] if len(runs) > 2 else 0))
            value = shift = 0
    return runs
