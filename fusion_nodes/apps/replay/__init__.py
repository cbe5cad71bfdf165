"""Run the nodes over a bag."""
