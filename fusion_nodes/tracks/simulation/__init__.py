"""Traffic with known truth."""
