"""The experiments of Kelly et al."""
