"""Tables to bags, and bags to tables."""
