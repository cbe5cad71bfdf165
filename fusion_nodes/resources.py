"""Find the files that ship with the package, in a checkout, a wheel or a colcon workspace."""

from pathlib import Path

from fusion_nodes.errors import InputError

_PACKAGE_URL = "package://fusion_nodes/"
EXAMPLE_RIG = _PACKAGE_URL + "config/rigs/room.yaml"
EXAMPLE_MODEL = _PACKAGE_URL + "config/models/part.yaml"


def share(relative: str) -> Path:
    """Return the path of a shipped file or folder, such as `msg` or `config/rigs/room.yaml`."""
    package = Path(__file__).resolve().parent
    roots = [package / "share", package.parent]
    roots += [prefix / "share" / "fusion_nodes" for prefix in package.parents]
    for root in roots:
        if (root / "msg" / "EllipseTrack.msg").is_file():
            return root / relative
    raise InputError(f"cannot find the shipped {relative} from {package}; reinstall fusion_nodes")


def resolve_path(text: str) -> Path:
    """Return the path that a parameter names; `~` and `package://fusion_nodes/…` are expanded."""
    if text.startswith(_PACKAGE_URL):
        return share(text[len(_PACKAGE_URL) :])
    if text.startswith("package://"):
        raise InputError(f"{text}: only {_PACKAGE_URL} is understood; give the file's full path")
    try:
        return Path(text).expanduser()
    except RuntimeError as error:
        raise InputError(f"{text}: no such home folder; give the file's full path") from error
