"""Read a cloud or a mesh, telling its format from its contents before its name."""

import codecs
import re
from pathlib import Path

from fusion_nodes.errors import InputError
from fusion_nodes.files.clouds.meshes import (
    is_binary_stl,
    parse_binary_stl,
    parse_obj,
    parse_text_stl,
)
from fusion_nodes.files.clouds.pcd import parse_pcd
from fusion_nodes.files.clouds.ply import parse_ply
from fusion_nodes.files.clouds.xyz import parse_xyz
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.text_file import read_text, unreadable
from fusion_nodes.pose.clouds.shapes import Cloud, Mesh
from fusion_nodes.streams.rejections import one_line

MAX_CLOUD_BYTES = 256 * 2**20

_START_BYTES = 1 << 16
_OTHER_FORMATS = {
    b"LASF": "a LAS or LAZ file; export it as PLY, PCD or XYZ",
    b"ASTM-E57": "an E57 file; export it as PLY, PCD or XYZ",
    b"ISO-10303": "a STEP file; export it as STL",
    b"glTF": "a glTF file; export it as STL, OBJ or PLY",
    b"<?xml": "XML, such as COLLADA; export it as STL, OBJ or PLY",
    b"version https://git-lfs": "a Git LFS pointer; run `git lfs pull`",
}


def read_shape(path: PathLike) -> Cloud | Mesh:
    """Return what a PLY, PCD, XYZ, STL or OBJ file holds, in the file's own unit.

    Only a unit in an XYZ file's header, such as `x [mm]`, is converted to metres.
    """
    data = _read_bytes(path)
    suffix = Path(path).suffix.lower()
    start = data[:_START_BYTES].lstrip().lower()
    is_binary = is_binary_stl(data) or re.match(rb"(?s)ply\s.*binary|.*data[ \t]+binary", start)
    is_padded_stl = suffix == ".stl" and b"\0" in data[:200] and b"f\0a\0c\0e\0t" not in start
    known = start.startswith(tuple(magic.lower() for magic in _OTHER_FORMATS))
    if not (is_binary or is_padded_stl or known):
        data = read_text(path, MAX_CLOUD_BYTES).encode(errors="replace")
    try:
        return _parse(data, suffix)
    except InputError as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise InputError(f"{path}{joint}{one_line(str(error))}") from None


def _read_bytes(path: PathLike) -> bytes:
    try:
        if Path(path).stat().st_size > MAX_CLOUD_BYTES:
            raise InputError(f"{path}: is larger than the limit of {MAX_CLOUD_BYTES >> 20} MiB")
        if not Path(path).is_file():
            raise InputError(f"{path}: is not a regular file")
        return Path(path).read_bytes()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from error


def _parse(data: bytes, suffix: str) -> Cloud | Mesh:
    if is_binary_stl(data):
        return parse_binary_stl(data)
    start = data[:_START_BYTES].removeprefix(codecs.BOM_UTF8).lstrip().lower()
    for magic, description in _OTHER_FORMATS.items():
        if start.startswith(magic.lower()):
            raise InputError(f"is {description}")
    if start.startswith(b"ply"):
        return parse_ply(data)
    if re.search(rb"(?m)^(fields|columns) ", start) and re.search(rb"(?m)^data ", start):
        return parse_pcd(data)
    if start.startswith(b"solid") and b"\0" not in start:
        return parse_text_stl(data)
    if suffix == ".stl":
        return parse_binary_stl(data)
    if suffix == ".obj" or re.search(rb"(?m)^v[ \t]", start):
        return parse_obj(data)
    if suffix in (".ply", ".pcd"):
        raise InputError(f"does not begin with a whole {suffix[1:].upper()} header")
    return parse_xyz(data.decode(errors="replace"))
