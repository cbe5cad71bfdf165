"""Read the models to look for: from a mesh, a cloud or a model file."""

from pathlib import Path

from fusion_nodes.errors import InputError
from fusion_nodes.files.clouds.reading import read_shape
from fusion_nodes.files.model_file import read_models
from fusion_nodes.pose.clouds.parameters import TemplateParameters
from fusion_nodes.pose.clouds.shapes import DROPPED_POINT, Cloud, Mesh
from fusion_nodes.pose.clouds.template import Template, make_template
from fusion_nodes.pose.patches import Patches
from fusion_nodes.streams.rejections import Rejections

MAX_OBJECTS = 16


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
