"""Speed against peers, accuracy on real and simulated scenes, and the soak."""
