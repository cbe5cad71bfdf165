from test.tracks.tables import fuse, rig

__all__ = ["fuse", "rig"]
