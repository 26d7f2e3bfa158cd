"""From a law in JAX to linear equations."""
