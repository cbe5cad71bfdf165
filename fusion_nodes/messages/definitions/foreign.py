"""Types of other projects' packages that the nodes read or write. Semicolons part the fields."""

DEFINITIONS: dict[str, dict[str, str]] = {}
