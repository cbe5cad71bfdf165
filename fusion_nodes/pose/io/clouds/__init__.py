"""Point clouds and meshes: PLY, PCD, XYZ, STL and OBJ."""
