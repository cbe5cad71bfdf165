"""The fusion-nodes command, one module per subcommand."""
