"""The ``spade-jax`` command: one file per subcommand."""
