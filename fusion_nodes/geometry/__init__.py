"""Rotations, rigid transforms, Gaussians and their checks."""
