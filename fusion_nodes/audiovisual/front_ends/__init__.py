"""From raw audio and images to delays and blobs."""
