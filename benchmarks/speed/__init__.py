"""Each module times one part beside its peer, on the same input."""
