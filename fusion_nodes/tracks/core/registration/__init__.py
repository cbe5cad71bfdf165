"""Each sensor's mounting, clock and noise, estimated while the fuser runs."""
