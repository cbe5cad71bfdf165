"""The track fuser's maths. It knows nothing of files, messages or clocks."""
