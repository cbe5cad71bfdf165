from test.tracks.tables import fuse

__all__ = ["fuse"]
