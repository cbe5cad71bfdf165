"""Find where cameras and microphone arrays are, and how well that is known."""
