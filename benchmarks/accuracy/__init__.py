"""Each module measures the accuracy figures of one part."""
