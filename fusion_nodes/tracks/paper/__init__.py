"""The experiment of Thormann and Baum."""
