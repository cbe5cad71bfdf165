"""Collada and binary glTF, whose meshes are placed by a tree of nodes."""

import io
import warnings

import numpy as np

from fusion_nodes.errors import InputError, needs_package
from fusion_nodes.pose.matcher.surfaces.shapes import Mesh, check_triangle_count


def parse_assembly(data: bytes, kind: str) -> Mesh:
    """Return all meshes of a `dae` or `glb` file where its nodes put them, in metres.

    As in RViz, Collada's unit counts, and its axes stay as they are whichever is up.
    """
    with needs_package("reading Collada and GLB", "'trimesh<5' pycollada"):
        import trimesh

        if kind == "dae":
            import collada
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            if kind == "dae":
                document = collada.Collada(io.BytesIO(data), ignore=[collada.DaeBrokenRefError])
                unit = document.assetInfo.unitmeter or 1.0
                sets = [
                    each.triangleset() if hasattr(each, "triangleset") else each
                    for geometry in document.scene.objects("geometry")
                    for each in geometry.primitives()
                ]
                parts = [
                    unit * s.vertex[s.vertex_index]
                    for s in sets
                    if len(s) and s.vertex_index.shape[1] == 3
                ]
            else:
                scene = trimesh.load_scene(
                    io.BytesIO(data), kind, process=False, skip_materials=True
                )
                nodes = [scene.graph[node] for node in scene.graph.nodes_geometry]
                check_triangle_count(
                    sum(len(getattr(scene.geometry[name], "faces", ())) for _, name in nodes)
                )
                parts = [each.triangles for each in scene.dump() if hasattr(each, "triangles")]
    except InputError:
        raise
    except Exception as error:  # Neither library has one type for a bad file.
        raise InputError(f"is not valid {kind.upper()}: {error!s:.200}") from error
    if not parts:
        raise InputError("holds no triangles")
    return Mesh.of(np.concatenate(parts))
