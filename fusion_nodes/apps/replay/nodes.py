"""Decide which nodes a replay runs, and with which parameters."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from fusion_nodes.apps.catalogue import ESTIMATORS, FRONT_ENDS, NODES
from fusion_nodes.apps.replay.player import TF_TOPICS, ReplayNode
from fusion_nodes.errors import InputError
from fusion_nodes.files.parameter_file import load_parameters, read_sections
from fusion_nodes.ros.ports import check_topic

INPUT_TYPES = {
    "track_fuser": (
        "EllipseTrackArray",
        "Detection3DArray",
        "RadarTracks",
        "PoseArray",
        "TrackedObjects",
        "DetectedObjects",
        "PredictedObjects",
        "Detection2DArray",
        "RadarScan",
    ),
    "av_localiser": (
        "PixelBlobArray",
        "PixelFaceArray",
        "Detection2DArray",
        "PointStamped",
        "Image",
        "CompressedImage",
        "TimeDelayArray",
    ),
    "pose_estimator": ("PatchPairingArray",),
}
"""Known beforehand, because importing an estimator that has no input would slow the start."""


def choose_nodes(
    types: Mapping[str, str],
    files: Sequence[Path] = (),
    wanted: Sequence[str] = (),
    namespace: str = "",
    node_name: str = "",
    markers: bool = False,
) -> tuple[list[ReplayNode], list[str]]:
    """Return the nodes that have input, given a bag's types by topic, and lines for the user.

    `wanted` holds `KIND` or `KIND:NAME`. Without it, the candidates are the nodes that the
    parameter files name, or else the estimators whose input types the bag has, or else all three.
    In a fleet's bag, and with no `namespace`, each runs once for each robot that feeds it.
    """
    sections = [pattern for file in files for pattern in read_sections(file)]
    named = [kind for kind in NODES if any(p.endswith(f"/{kind}") for p in sections)]
    present = {type_name.rpartition("/")[2] for type_name in types.values()}
    likely = [kind for kind in ESTIMATORS if present.intersection(INPUT_TYPES[kind])]
    candidates = [_split(text, node_name) for text in wanted or named or likely or ESTIMATORS]
    tf_namespace = tf_namespace_of(types, namespace)
    if namespace.strip("/"):
        check_topic("/" + namespace.strip("/"), "--namespace")
    robots = [] if namespace.strip("/") else robots_of(types)

    def build(kind: str, name: str, namespace: str) -> ReplayNode:
        given = {k: v for f in files for k, v in load_parameters(f, name, namespace).items()}
        return ReplayNode(kind, given, name, namespace, tf_namespace_of(types, namespace), markers)

    built, faults = list[ReplayNode](), []
    for kind, name in sorted(candidates, key=lambda pair: pair[0] not in FRONT_ENDS):
        try:
            fleet = [node for robot in robots if _serves(node := build(kind, name, robot), types)]
            built += fleet or [build(kind, name, namespace)]
        except InputError as error:
            faults.append(f"{', '.join(map(str, files)) or name}: {kind}: {error}")
            if wanted or named:
                raise InputError(faults[-1]) from error

    nodes = _fed(built, types)
    if not nodes:
        raise InputError(faults[0] if faults else _nothing_to_do(built, types))
    if files and not any(node.runner.pipeline.settings.given for node in nodes):
        raise InputError(
            f"{files[0]}: has parameters for {', '.join(sections)}, but the node is "
            f"{nodes[0].resolve(nodes[0].name)}; give --namespace or --node-name"
        )
    if len({node.runner.name for node in nodes}) < len(nodes):
        raise InputError("two nodes would have one name; choose each with --node KIND:NAME")
    notes = [f"not run: {fault}" for fault in faults]
    if wanted or named:
        notes += [f"not run: the bag has no input for {n.name}" for n in built if n not in nodes]
    if tf_namespace:
        notes.append(f"using {tf_namespace}/tf; for a live node, remap /tf and /tf_static likewise")
    return nodes, notes


def tf_namespace_of(types: Mapping[str, str], namespace: str) -> str:
    """Return where the bag's transforms are: in the nodes' namespace, or the only place."""
    places = {topic.rpartition("/")[0] for topic in types if topic.endswith(TF_TOPICS)}
    own = "/" + namespace.strip("/")
    return own if own in places else places.pop() if len(places) == 1 else ""


def robots_of(topics: Iterable[str]) -> list[str]:
    """Return the namespaces that have their own TF, if there are several and no common one."""
    places = {topic.rpartition("/")[0] for topic in topics if topic.endswith(TF_TOPICS)}
    return sorted(places) if len(places) > 1 and "" not in places else []


def _serves(node: ReplayNode, types: Mapping[str, str]) -> bool:
    """Say whether a node has a sensor in its own namespace."""
    home = node.resolve("x").removesuffix("x")
    return node.is_fed_by({topic: kind for topic, kind in types.items() if topic.startswith(home)})


def _split(text: str, node_name: str) -> tuple[str, str]:
    kind, _, name = text.partition(":")
    if kind not in NODES:
        raise InputError(f"--node {text}: the kind must be one of {', '.join(NODES)}")
    name = name or node_name or kind
    if not (name.isascii() and name.isidentifier()):
        raise InputError(f"{name!r} is no valid node name; use letters, digits and _")
    return kind, name


def _fed(candidates: list[ReplayNode], types: Mapping[str, str]) -> list[ReplayNode]:
    """Return the nodes that the bag feeds, directly or through others, upstream first."""
    available, fed = dict(types), []
    while node := next((n for n in candidates if n not in fed and n.is_fed_by(available)), None):
        fed.append(node)
        available.update(node.output_types())
    return fed


def _nothing_to_do(nodes: list[ReplayNode], types: Mapping[str, str]) -> str:
    ports = [(n.resolve(p.topic), p) for n in nodes for p in n.runner.inputs if p.required]
    for topic, port in ports:
        if topic in types:
            return port.wrong_type(types[topic])
    return (
        f"the bag has none of the topics {', '.join(topic for topic, _ in ports)}; "
        "`fusion-nodes inspect BAG --write-params F` writes parameters for those that it has"
    )
