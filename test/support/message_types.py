"""The message types that need no definition from outside."""

from fusion_nodes.resources import share
from fusion_nodes.ros.definitions import foreign, standard


def shipped_types():
    own = [f"fusion_nodes/msg/{path.stem}" for path in sorted(share("msg").glob("*.msg"))]
    others = {**standard.DEFINITIONS, **foreign.DEFINITIONS}
    return own + [f"{package}/msg/{name}" for package, types in others.items() for name in types]
