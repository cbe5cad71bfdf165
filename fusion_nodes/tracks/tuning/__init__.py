"""Find the fuser's parameters from a recording."""
