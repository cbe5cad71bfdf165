"""Read the models to look for: from a mesh, a cloud or a model file."""

from collections.abc import Iterable
from pathlib import Path

from fusion_nodes.errors import InputError
from fusion_nodes.files.model_file import read_models
from fusion_nodes.pose.core.patches import Patches
from fusion_nodes.pose.io.clouds.reading import read_shape
from fusion_nodes.pose.matcher.parameters import TemplateParameters
from fusion_nodes.pose.matcher.surfaces.shapes import DROPPED_POINT, Cloud, Mesh
from fusion_nodes.pose.matcher.template import Template, make_template
from fusion_nodes.streams.rejections import Rejections

MAX_OBJECTS = 40

_MESH_SUFFIXES = (".stl", ".obj", ".ply", ".dae", ".glb")


def model_files(paths: Iterable[Path]) -> list[Path]:
    """Return the paths, with each folder replaced by its meshes."""
    files = []
    for path in paths:
        inside = sorted(path.iterdir()) if path.is_dir() else []
        meshes = [each for each in inside if each.suffix.lower() in _MESH_SUFFIXES]
        meshes = [each for each in meshes if not each.name.startswith(".")]
        if path.is_dir() and not meshes:
            raise InputError(f"{path}: holds no mesh ({', '.join(_MESH_SUFFIXES)})")
        files += meshes or [path]
    return files


def read_all_templates(
    paths: Iterable[Path], name: str, parameters: TemplateParameters, rejections: Rejections
) -> dict[str, Template]:
    """Return the templates of several files or folders; `name` picks one of several files."""
    files = model_files(paths)
    if name and len(files) > 1:
        files = [each for each in files if each.stem == name]
        if not files:
            raise InputError(f"no mesh is named {name!r:.80}")
    if len(files) > MAX_OBJECTS:
        raise InputError(f"{len(files)} models are more than the limit of {MAX_OBJECTS}")
    templates: dict[str, Template] = {}
    for path in files:
        own = read_templates(path, name, parameters, rejections)
        if repeated := own.keys() & templates.keys():
            raise InputError(f"{path}: another model is named {min(repeated)} too; rename one")
        templates |= own
    return templates


def read_templates(
    path: Path, name: str, parameters: TemplateParameters, rejections: Rejections
) -> dict[str, Template]:
    """Return templates by object name.

    `name` picks one of a model file's objects, or names a model that has no name of its own.
    """
    models: dict[str, Cloud | Mesh | Patches]
    if path.suffix.lower() in (".yaml", ".yml"):
        models = {
            key or name or path.stem: model.patches for key, model in read_models(path).items()
        }
        if name and name not in models:
            raise InputError(f"{path}: has no object {name!r:.80}, only {', '.join(models):.200}")
        models = {name: models[name]} if name else models
    else:
        shape = read_shape(path)
        fault = DROPPED_POINT if isinstance(shape, Cloud) else "triangle is not finite; dropped"
        rejections.add(str(path), fault, shape.dropped)
        models = {name or path.stem: shape}
    if len(models) > MAX_OBJECTS:
        raise InputError(f"{path}: has more than {MAX_OBJECTS} objects; choose one with object")
    templates = {}
    for key, model in models.items():
        try:
            templates[key] = make_template(model, parameters)
        except InputError as error:
            if len(models) == 1:
                raise InputError(f"{path}: {error}") from None
            rejections.add(str(path), f"object is not looked for: {error}", detail=key)
    if not templates:
        raise InputError(rejections.lines()[-1])
    return templates
