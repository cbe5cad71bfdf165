"""Tables, YAML, audio, images and point clouds on disk."""
