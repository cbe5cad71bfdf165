"""`fusion-nodes tune`, for each node that it serves."""
