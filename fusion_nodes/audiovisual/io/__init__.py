"""Blobs, delays and sources as files, messages and markers."""
