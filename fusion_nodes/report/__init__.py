"""Scores, pictures and the HTML report."""
