"""Locate people and other sources from camera blobs and microphone delays."""
