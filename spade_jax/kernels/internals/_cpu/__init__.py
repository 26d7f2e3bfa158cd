"""Compiled CPU versions of a few routines that JAX defines. Everything works without them."""
