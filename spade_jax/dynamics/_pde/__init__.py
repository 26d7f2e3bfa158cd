"""The weak form of a partial differential equation, on an even grid in space and time."""
