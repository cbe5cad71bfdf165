"""Rooms, sound and surveys with known truth."""
