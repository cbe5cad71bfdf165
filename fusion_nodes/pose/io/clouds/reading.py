"""Read a cloud or a mesh, telling its format from its contents before its name."""

import re
from pathlib import Path

from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.replacing import note_input
from fusion_nodes.files.text_file import read_text, unreadable
from fusion_nodes.pose.io.clouds.assemblies import parse_assembly
from fusion_nodes.pose.io.clouds.obj import parse_obj
from fusion_nodes.pose.io.clouds.pcd import parse_pcd
from fusion_nodes.pose.io.clouds.ply import parse_ply
from fusion_nodes.pose.io.clouds.stl import is_binary_stl, parse_binary_stl, parse_text_stl
from fusion_nodes.pose.io.clouds.xyz import parse_xyz
from fusion_nodes.pose.matcher.surfaces.shapes import DROPPED_POINT, Cloud, Mesh
from fusion_nodes.streams.rejections import Rejections, one_line

MAX_CLOUD_BYTES = 256 * 2**20

_START_BYTES = 1 << 16
_OTHER_FORMATS = {
    b"LASF": "a LAS or LAZ file; export it as PLY, PCD or XYZ",
    b"ASTM-E57": "an E57 file; export it as PLY, PCD or XYZ",
    b"ISO-10303": "a STEP file; export it as STL",
    b"<?xml": "XML, but not Collada; export it as STL",
    b"{": "JSON, such as glTF; export it as GLB",
    b"version https://git-lfs": "a Git LFS pointer; run `git lfs pull`",
}


def read_shape(path: PathLike) -> Cloud | Mesh:
    """Return what a PLY, PCD, XYZ, STL, OBJ, Collada or GLB file holds, in the file's own unit.

    Only Collada's unit, and one in an XYZ file's header, such as `x [mm]`, is converted to metres.
    """
    note_input(path)
    data = _read_bytes(path)
    suffix = Path(path).suffix.lower()
    start = data[:_START_BYTES].lstrip().lower()
    is_binary = is_binary_stl(data) or re.match(rb"(?s)ply\s.*binary|.*data[ \t]+binary", start)
    is_padded_stl = suffix == ".stl" and b"\0" in data[:200] and b"f\0a\0c\0e\0t" not in start
    known = start.startswith(tuple(magic.lower() for magic in _OTHER_FORMATS))
    if not (is_binary or is_padded_stl or known or start.startswith(b"gltf")):
        data = read_text(path, MAX_CLOUD_BYTES).encode(errors="replace")
    try:
        return _parse(data, suffix)
    except InputError as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise InputError(f"{path}{joint}{one_line(str(error))}") from None


def read_scene(path: PathLike, rejections: Rejections) -> Cloud:
    """Return a scan's points; a mesh gives its vertices."""
    shape = read_shape(path)
    cloud = shape if isinstance(shape, Cloud) else shape.vertices()
    if not len(cloud.points):
        raise InputError(f"{path}: has no usable point")
    rejections.add(str(path), DROPPED_POINT, cloud.dropped)
    return cloud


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
    start = data[:_START_BYTES].lstrip().lower()
    if start.startswith(b"gltf") or re.match(rb"(?s)\W{0,4}<.*collada", start):
        return parse_assembly(data, "glb" if start.startswith(b"gltf") else "dae")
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
