"""The ``spade-jax`` command: one file per subcommand, and the table reader."""
