"""Clouds and meshes as samples with normals, cut into planes and cylinders."""
