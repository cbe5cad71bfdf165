"""From scans to pairings: patches cut from clouds and meshes, and matched with no first guess."""
