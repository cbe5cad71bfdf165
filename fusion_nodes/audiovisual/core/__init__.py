"""The localiser's maths. It knows nothing of files, messages or clocks."""
