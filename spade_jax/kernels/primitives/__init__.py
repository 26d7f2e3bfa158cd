"""The operations that the statistics are made of, and their compiled twins for a CPU."""
