"""What ``spade-jax check`` runs: our numbers beside those of NumPy and SciPy."""
