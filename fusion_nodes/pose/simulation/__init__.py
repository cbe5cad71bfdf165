"""Parts, pairings and depth scans with known truth."""
