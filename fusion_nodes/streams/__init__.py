"""Time, transforms and ordering for streams of stamped data."""
