"""The demo: simulated sensors, the three nodes, and how well they did."""
