"""Lenses, cameras, microphone arrays, and the rig that holds them."""
