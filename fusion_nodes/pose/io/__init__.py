"""Pairings, poses and clouds as files, messages and markers."""
