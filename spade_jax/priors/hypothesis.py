"""A prior together with the equations that the user wrote for it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from spade_jax._text import printable
from spade_jax.features.parser import split_list
from spade_jax.kernels import Prior
from spade_jax.priors.equations import Coefficients, Terms, equation_forms
from spade_jax.priors.text import from_text


class Hypothesis(NamedTuple):
    """A prior, and equations ``rows @ theta = target`` that state it, each with its text."""

    prior: Prior
    rows: Float[np.ndarray, "e p"]
    target: Float[np.ndarray, " e"]
    texts: tuple[str, ...]

    @classmethod
    def from_prior(cls, prior: Prior) -> "Hypothesis":
        """State a prior by its reduced equations."""
        texts = tuple(map(printable, prior.equations()))
        return cls(prior, np.asarray(prior.constraints), np.asarray(prior.target), texts)

    @classmethod
    def from_text(cls, text: str, over: Terms) -> "Hypothesis":
        """Read a prior as ``priors.from_text`` does, and keep each equation as it was written.

        >>> Hypothesis.from_text("2*[x] = 1, [a] = [b] = [c]", "x, a, b, c").texts
        ('2*[x] = 1', '[a] = [b]', '[a] = [c]')
        """
        prior, coefficients = from_text(text, over), Coefficients(over)
        forms, texts = [], []
        for item in split_list(text):
            if "=" in item:
                for written, form in equation_forms(item, coefficients):
                    forms.append(form)
                    texts.append(printable(" ".join(written.split())))
            else:
                named = cls.from_prior(from_text(item, over))
                forms += list(np.column_stack([named.rows, -named.target]))
                texts += named.texts
        system = np.reshape(forms, (-1, prior.size + 1))
        return cls(prior, system[:, :-1], -system[:, -1], tuple(texts))


PriorLike = Prior | Hypothesis | str
