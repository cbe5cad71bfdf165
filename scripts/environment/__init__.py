"""Set up, under `.runtime/`, all that the demo and the tests need. Standard library only."""
