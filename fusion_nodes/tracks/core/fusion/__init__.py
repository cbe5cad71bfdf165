"""Fuse the ellipses that describe one object."""
