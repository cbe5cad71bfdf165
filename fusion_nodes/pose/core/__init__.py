"""The pose estimator's maths. It knows nothing of files, messages or clocks."""
