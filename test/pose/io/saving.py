"""Clouds and meshes in each format, written without the product's help."""

import struct

import numpy as np

POINTS = np.array([[0.5, -1.25, 2.0], [1.5, 0.25, 3.0], [-2.5, 4.0, 0.125], [3.0, 1.0, -8.0]])


def lines(points, separator=" "):
    return "".join(separator.join(map(repr, row)) + "\n" for row in np.asarray(points).tolist())


def ply(points, storage="binary_little_endian", faces=()):
    """A coloured PLY file, with doubles for z."""
    order = ">" if "big" in storage else "<"
    header = (
        f"ply\nformat {storage} 1.0\ncomment made by a test\nelement vertex {len(points)}\n"
        "property float x\nproperty uchar red\nproperty float y\nproperty double z\n"
        f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    if storage == "ascii":
        body = lines(np.insert(points, 1, 7, axis=1))
        return (header + body + "".join(lines([[len(face), *face]]) for face in faces)).encode()
    rows = [struct.pack(order + "fBfd", x, 7, y, z) for x, y, z in points]
    rows += [struct.pack(f"{order}B{len(face)}i", len(face), *face) for face in faces]
    return header.encode() + b"".join(rows)


def pcd_header(count, storage, layout=("x y z", "4 4 4", "F F F", "1 1 1"), viewpoint="0 0 0"):
    return (
        "# .PCD v0.7\nVERSION 0.7\nFIELDS {}\nSIZE {}\nTYPE {}\nCOUNT {}\n".format(*layout)
        + f"WIDTH {count}\nHEIGHT 1\nVIEWPOINT {viewpoint} 1 0 0 0\n"
        + f"POINTS {count}\nDATA {storage}\n"
    ).encode()


def pcd(points, storage="binary", **options):
    header, values = pcd_header(len(points), storage, **options), np.asarray(points, "<f4")
    if storage != "binary_compressed":
        return header + (lines(points).encode() if storage == "ascii" else values.tobytes())
    raw = values.T.tobytes()
    runs = [raw[at : at + 32] for at in range(0, len(raw), 32)]
    packed = b"".join(bytes([len(run) - 1]) + run for run in runs)
    return header + struct.pack("<II", len(packed), len(raw)) + packed


def binary_stl(triangles, title=b"solid, as many exporters begin"):
    facets = [struct.pack("<12fH", 0, 0, 0, *each.ravel(), 0) for each in triangles]
    return title.ljust(80) + struct.pack("<I", len(facets)) + b"".join(facets)


def text_stl(triangles):
    facets = [
        "facet normal 0 0 0\n outer loop\n"
        + "".join("  vertex " + lines([corner]) for corner in each)
        + " endloop\nendfacet\n"
        for each in triangles
    ]
    return f"solid vertex 1\n{''.join(facets)}endsolid vertex 1\n".encode()
