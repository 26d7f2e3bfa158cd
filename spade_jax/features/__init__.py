"""Named terms, and the expressions that define them."""

from spade_jax.features.basis import Basis, fourier, from_terms, polynomial
from spade_jax.features.expression import Expression, parse

__all__ = ["Basis", "Expression", "fourier", "from_terms", "parse", "polynomial"]
