"""Print, as JSON, the `.msg` text of other projects' types that the nodes accept.

Unlike its neighbours this runs inside the environment, since it imports the package.
"""

import json

from fusion_nodes.ros.definitions.foreign import DEFINITIONS
from fusion_nodes.ros.definitions.library import find_schema
from fusion_nodes.ros.definitions.sources import format_msg


def msg_text(type_name: str) -> str:
    schema = find_schema(type_name, {})
    constants = "".join(f"int32 {name}={value}\n" for name, value in schema.constants)
    return constants + format_msg(schema)


if __name__ == "__main__":
    texts = {
        package: {name: msg_text(f"{package}/{name}") for name in names}
        for package, names in DEFINITIONS.items()
    }
    print(json.dumps(texts))
