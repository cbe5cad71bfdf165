"""The table of surveyed points and their pixels."""

import numpy as np

from fusion_nodes.audiovisual.calibration.survey import Survey
from fusion_nodes.errors import InputError
from fusion_nodes.files.output import PathLike
from fusion_nodes.files.tables import read_table
from fusion_nodes.streams.rejections import Rejections

SURVEY_COLUMNS = ("camera", "x", "y", "z", "u", "v")
_LARGEST_ROOM = 500.0


def read_survey(
    path: PathLike, rejections: Rejections | None = None, strict: bool = False
) -> Survey:
    """Read one row for each point and camera. Rows with the same x, y and z are one point."""
    table = read_table(path, SURVEY_COLUMNS, rejections, strict)
    cameras, points, pixels = table.text("camera"), table.vectors("xyz"), table.vectors("uv")
    rows = table.rows()
    if not len(rows):
        raise table.error("holds no points")
    if np.ptp(points[rows], axis=0).max() > _LARGEST_ROOM and not table.unit("x"):
        remedy = "convert them to metres, or name the column 'x [m]'"
        raise table.error(f"the points span over {_LARGEST_ROOM:g}, as millimetres do; {remedy}")
    try:
        return Survey.from_rows([cameras[row] for row in rows], points[rows], pixels[rows])
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
