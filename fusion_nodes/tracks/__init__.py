"""Fusion of ellipse and box tracks from several sensors."""
