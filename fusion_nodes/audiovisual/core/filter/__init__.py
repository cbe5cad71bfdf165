"""The multi-Bernoulli filter that follows the sources."""
