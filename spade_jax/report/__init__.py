"""Tables and figures, from results alone."""

from spade_jax.report import style

__all__ = ["style"]
