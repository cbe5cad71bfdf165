"""The tracker for untracked detections, and their measurement models."""
