"""`PatchPairingArray` and `SurfacePatch`, to and from stacked patches."""

from collections.abc import Sequence

import numpy as np

from fusion_nodes.errors import InputError
from fusion_nodes.geometry.arrays import MAX_COORDINATE, Array
from fusion_nodes.pose.core.patches import MAX_OUTLINE, MAX_PAIRINGS, Pairings, Patches, View
from fusion_nodes.ros.common import Factory, Message, header_message, stamp_from_time

PAIRINGS = "fusion_nodes/msg/PatchPairingArray"
MAX_NAME = 256

_MAX_CORNERS = 20_000
"""Outlines are only drawn, so those past this total are left out."""


def patches_to_messages(factory: Factory, patches: Patches) -> list[Message]:
    """Return a `SurfacePatch` for each patch. An exact one has an empty covariance."""
    patch = factory("fusion_nodes/msg/SurfacePatch")
    point, vector = factory("geometry_msgs/msg/Point"), factory("geometry_msgs/msg/Vector3")
    sizes = (patches.radii, patches.radius_variances, patches.half_lengths)
    rows = zip(
        patches.kinds.tolist(),
        patches.ids.tolist(),
        np.column_stack([patches.points, patches.directions, *sizes]).astype(float).tolist(),
        patches.covariances.reshape(-1, 36).astype(float).tolist(),
        patches.concave.tolist(),
        patches.outlines.tolist(),
        strict=True,
    )
    return [
        patch(
            kind=int(kind),
            id=str(name),
            point=point(x=v[0], y=v[1], z=v[2]),
            direction=vector(x=v[3], y=v[4], z=v[5]),
            covariance=covariance if any(covariance) else [],
            radius=v[6],
            radius_variance=v[7],
            half_length=v[8],
            concave=bool(concave),
            outline=[]
            if outline is None
            else [point(x=x, y=y, z=z) for x, y, z in np.asarray(outline, dtype=float).tolist()],
        )
        for kind, name, v, covariance, concave, outline in rows
    ]


def patches_from_messages(messages: Sequence[Message]) -> Patches:
    """Stack `SurfacePatch` messages, unchecked. A covariance of the wrong length becomes NaN."""
    values = np.array(
        [
            (
                *(m.point.x, m.point.y, m.point.z, m.direction.x, m.direction.y, m.direction.z),
                *(m.radius, m.radius_variance, m.half_length, m.kind, m.concave),
            )
            for m in messages
        ],
        dtype=float,
    ).reshape(-1, 11)
    covariances = np.zeros((len(messages), 36))
    outlines: list[Array | None] = [None] * len(messages)
    corners = 0
    for row, message in enumerate(messages):
        if len(message.covariance):
            covariances[row] = message.covariance if len(message.covariance) == 36 else np.nan
        if 3 <= len(message.outline) <= MAX_OUTLINE and corners < _MAX_CORNERS:
            outline = np.array([(p.x, p.y, p.z) for p in message.outline], dtype=float)
            outlines[row] = outline if np.abs(outline).max() <= MAX_COORDINATE else None
            corners += len(outline)
    return Patches.of(
        values[:, 9],
        values[:, :3],
        values[:, 3:6],
        covariances=covariances,
        radii=values[:, 6],
        radius_variances=values[:, 7],
        half_lengths=values[:, 8],
        concave=values[:, 10],
        ids=[message.id[:MAX_NAME] for message in messages],
        outlines=outlines,
    )


def pairings_to_message(factory: Factory, view: View, frame_id: str) -> Message:
    pairing, pairings = factory("fusion_nodes/msg/PatchPairing"), view.pairings
    rows = zip(
        patches_to_messages(factory, pairings.model),
        patches_to_messages(factory, pairings.scene),
        pairings.slide_variances.tolist(),
        pairings.alternatives.tolist(),
        strict=True,
    )
    return factory(PAIRINGS)(
        header=header_message(factory, view.stamp, frame_id),
        object=view.object,
        pairings=[
            pairing(model=model, scene=scene, slide_variance=float(slide), alternative=int(number))
            for model, scene, slide, number in rows
        ],
    )


def view_from_message(message: Message) -> View:
    """Read a `PatchPairingArray`; the estimator checks its pairings one by one."""
    items = message.pairings
    if len(items) > MAX_PAIRINGS:
        raise InputError(f"a message holds over {MAX_PAIRINGS} pairings; send fewer")
    if len(message.object) > MAX_NAME or len(message.header.frame_id) > MAX_NAME:
        raise InputError(f"the name of an object or frame has over {MAX_NAME} characters")
    pairings = Pairings.of(
        patches_from_messages([item.model for item in items]),
        patches_from_messages([item.scene for item in items]),
        [item.slide_variance for item in items],
        [item.alternative for item in items],
    )
    return View(stamp_from_time(message.header.stamp), message.object, pairings)
