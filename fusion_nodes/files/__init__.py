"""Tables, YAML, audio and point clouds on disk."""
