"""Sums of terms as text that the expression parser reads back."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from spade_jax.features import Expression, tree

# A term that adds less than this share of the largest one is what rounding left of a zero.
ROUNDING = 1e-10


def formula(
    coefficients: Float[np.ndarray, " terms"],
    terms: Sequence[Expression],
    sizes: Float[np.ndarray, " terms"],
) -> str:
    """The sum, given how large each term is on the data.

    >>> from spade_jax.features.expression import parse_terms
    >>> formula(np.array([2, -1, 0.5, 1e-17]), parse_terms("1, q, q - p, p"), np.ones(4))
    '2 - q + 0.5*(q - p)'
    """
    shares, parts = abs(coefficients) * sizes, []
    for value, term, share in zip(coefficients, terms, shares, strict=True):
        if share > ROUNDING * shares.max():
            number = f"{abs(value):.6g}"
            product = "*".join(text for text in (number, factor(term)) if text != "1") or "1"
            parts.append(f"{'-' if value < 0 else '+'} {product}")
    text = " ".join(parts) or "+ 0"
    return text[2:] if text[0] == "+" else f"-{text[2:]}"


def factor(term: Expression) -> str:
    """The term's text, in brackets if it needs them in a product."""
    is_sum = isinstance(term.tree, tree.Call) and term.tree.function in ("+", "-")
    return f"({term.text})" if is_sum or term.text.startswith("-") else term.text
