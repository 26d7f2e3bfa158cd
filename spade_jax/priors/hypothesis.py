"""A prior together with the equations that the user wrote for it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from spade_jax._text import printable
from spade_jax.kernels import CurvedPrior, Prior
from spade_jax.kernels.deciding.gate import AnyPrior
from spade_jax.priors.coefficients import Coefficients, Terms
from spade_jax.priors.equations import Statement
from spade_jax.priors.text import joined, read_parts


class Hypothesis(NamedTuple):
    """A prior, and equations ``rows @ theta = target`` that state it, each with its text.

    A curved prior has none. Those of a one-sided prior are its bounds, and then its equations.
    """

    prior: Any
    rows: Float[np.ndarray, "e p"]
    target: Float[np.ndarray, " e"]
    texts: tuple[str, ...]

    @classmethod
    def from_prior(cls, prior: AnyPrior) -> "Hypothesis":
        """State a prior by its reduced equations."""
        if isinstance(prior, CurvedPrior):
            return cls(prior, np.zeros((0, prior.size)), np.zeros(0), ())
        texts = tuple(map(printable, prior.equations()))
        if isinstance(prior, Prior):
            return cls(prior, np.asarray(prior.constraints), np.asarray(prior.target), texts)
        signs = np.sign([row[np.flatnonzero(row)[0]] for row in np.asarray(prior.rows)])
        rows = np.vstack([signs[:, None] * prior.rows, prior.equalities.constraints])
        return cls(prior, rows, np.append(signs * prior.bounds, prior.equalities.target), texts)

    @classmethod
    def from_text(cls, text: str, over: Terms | Coefficients) -> "Hypothesis":
        """Read a prior as ``priors.from_text`` does, and keep each equation as it was written.

        >>> Hypothesis.from_text("2*[x] = 1, [a] = [b] = [c]", "x, a, b, c").texts
        ('2*[x] = 1', '[a] = [b]', '[a] = [c]')
        """
        coefficients = over if isinstance(over, Coefficients) else Coefficients(over)
        parts = read_parts(text, coefficients)
        if not isinstance(prior := joined(parts, coefficients), Prior):
            return cls.from_prior(prior)
        forms: list[Any] = []
        texts: list[str] = []
        for part in parts:
            if isinstance(part, Statement):
                forms.append(part.form)
                texts.append(part.text)
            else:
                named = cls.from_prior(part)
                forms += list(np.column_stack([named.rows, -named.target]))
                texts += named.texts
        system = np.reshape(forms, (-1, prior.size + 1))
        return cls(prior, system[:, :-1], -system[:, -1], tuple(texts))


PriorLike = AnyPrior | Hypothesis | str
