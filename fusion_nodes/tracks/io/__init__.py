"""Tracks as tables, messages and markers."""
