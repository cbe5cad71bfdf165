"""The pose of a rigid object from pairings of model and scene patches."""
