"""A prior together with the equations that the user wrote for it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from spade_jax._compile import quick_jit
from spade_jax._text import printable
from spade_jax.kernels import CurvedPrior, Inequalities, Prior
from spade_jax.kernels.priors.interface import AnyPrior, require_linear
from spade_jax.kernels.priors.operators import MatrixPrior
from spade_jax.priors.coefficients import Coefficients, Terms
from spade_jax.priors.curved import jacobians
from spade_jax.priors.equations import Curves, Statement
from spade_jax.priors.one_sided import require_feasible
from spade_jax.priors.text import joined, read_parts


class Hypothesis(NamedTuple):
    """A prior, and equations ``rows @ theta = target`` that state it, each with its text.

    A curved prior has none, and neither has a large matrix. Those of a one-sided prior are its
    bounds, and then its equations.
    """

    prior: AnyPrior
    rows: Float[np.ndarray, "e p"]
    target: Float[np.ndarray, " e"]
    texts: tuple[str, ...]

    @classmethod
    def from_prior(cls, prior: AnyPrior) -> "Hypothesis":
        """State a prior by its reduced equations."""
        if isinstance(prior, CurvedPrior | MatrixPrior):
            return cls(prior, np.zeros((0, prior.size)), np.zeros(0), ())
        if not isinstance(prior, Inequalities):
            prior = prior.linear("A report of equations")
        texts = tuple(map(printable, prior.equations()))
        if isinstance(prior, Prior):
            return cls(prior, np.asarray(prior.constraints), np.asarray(prior.target), texts)
        require_feasible(prior)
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
        prior = joined(parts, coefficients)
        if not isinstance(prior, Prior) or isinstance(prior, MatrixPrior):
            return cls.from_prior(prior)
        forms: list[np.ndarray] = []
        texts: list[str] = []
        for part in parts:
            if isinstance(part, Statement):
                forms.append(np.asarray(part.form))
                texts.append(part.text)
            else:
                named = cls.from_prior(part.linear("Joining it to other equations"))
                forms += list(np.column_stack([named.rows, -named.target]))
                texts += named.texts
        system = np.reshape(forms, (-1, prior.size + 1))
        return cls(prior, system[:, :-1], -system[:, -1], tuple(texts))

    def as_linear(self, job: str) -> "Hypothesis":
        """The hypothesis as linear equations, for a job that can use no other kind."""
        linear = require_linear(self.prior, job)
        return self if linear is self.prior else self.from_prior(linear)

    def at(
        self, free: Float[np.ndarray, " p"], binding: Bool[np.ndarray, " k"] | None
    ) -> "Hypothesis":
        """The linear equations that stand for the prior in the report of a fit.

        Of inequalities, they are those that bind. Curved equations that were given as text are
        taken to first order about the free fit.
        """
        if binding is not None:
            kept = np.flatnonzero(np.append(binding, np.ones(len(self.rows) - len(binding))))
            texts = tuple(self.texts[index] for index in kept)
            return Hypothesis(self.prior, self.rows[kept], self.target[kept], texts)
        if not isinstance(curves := getattr(self.prior, "function", None), Curves):
            return self
        with np.errstate(all="ignore"):
            rows, gaps = jacobians(curves, free[None])[0], _gaps(free, curves=curves)
        if not np.isfinite(rows).all():
            return self
        return Hypothesis(self.prior, rows, rows @ free - gaps, curves.texts)


_gaps = quick_jit(lambda theta, curves: curves(theta), "curves")

PriorLike = AnyPrior | Hypothesis | str
