"""Each sensor's errors, from its residuals."""
