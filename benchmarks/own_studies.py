"""Five studies as a user would write them: once for spade-jax, and once in blocked NumPy.

Each draws rows, fits them at eleven values of delta, and scores the free, hard and SPADE fits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy_rivals import fits

import spade_jax as sj
from spade_jax import montecarlo as mc

DELTAS = np.linspace(0, 1, 11)
DF, CORRELATION = 5.0, 0.7
Rows = tuple[Any, Any]


class Design(NamedTuple):
    rows: int
    size: int
    kind: str
    prior: sj.Prior

    @property
    def title(self) -> str:
        return f"{self.rows:,} × {self.size}"

    def truth(self, delta: Any) -> Any:
        """A point of the prior, moved by a step that the test finds about half of the time."""
        return self.prior.basis.sum(axis=1) + delta * self.prior.constraints[0] * 6 / self.rows**0.5

    def trial(self, key: jax.Array, point: mc.Point) -> dict[str, Any]:
        (Phi, noise), truth = self.draw(key), self.truth(point.delta)
        fit = sj.kernels.spade(Phi, Phi @ truth + noise, self.prior)
        estimates = {"free": fit.theta_free, "hard": fit.theta_hard, "spade": fit.theta}
        risk = {name: jnp.sum((theta - truth) ** 2) for name, theta in estimates.items()}
        return {"risk": risk, "reject": fit.rejected, "status": fit.status}

    def problems(self, most: int = 4096) -> Rows:
        """A batch of given problems, of at most 64 MiB."""
        count = min(most, 2**23 // (self.rows * self.size))
        return self.draw_in_numpy(np.random.default_rng(0), count)

    def draw(self, key: jax.Array) -> Rows:
        design_key, noise_key = mc.split(key)
        Phi = (mc.uniform if self.kind == "uniform" else mc.normal)(design_key, self[:2])
        if self.kind == "from a `scan`":
            _, Phi = jax.lax.scan(lambda x, kick: 2 * (CORRELATION * x + kick,), 0 * Phi[0], Phi)
        if self.kind == "Student's noise":
            return Phi, mc.student_t(noise_key, DF, (self.rows,))
        return Phi, mc.normal(noise_key, (self.rows,))

    def draw_in_numpy(self, rng: np.random.Generator, block: int) -> Rows:
        shape, column = (block, self.rows, self.size), (block, self.rows, 1)
        Phi = rng.random(shape) if self.kind == "uniform" else rng.standard_normal(shape)
        if self.kind == "from a `scan`":
            for row in range(1, self.rows):
                Phi[:, row] += CORRELATION * Phi[:, row - 1]
        heavy = self.kind == "Student's noise"
        return Phi, rng.standard_t(DF, column) if heavy else rng.standard_normal(column)

    def in_numpy(self, rng: np.random.Generator, block: int) -> np.ndarray:
        """SPADE's loss, with a row per replication and a column per delta."""
        Phi, noise = self.draw_in_numpy(rng, block)
        truth = self.truth(DELTAS[:, None]).T
        losses = [
            ((fit - truth) ** 2).sum(1) for fit in fits(Phi, Phi @ truth + noise, self.prior.basis)
        ]
        return losses[-1]


DESIGNS = [
    Design(30, 2, "uniform", sj.Prior.from_constraints([1, -1])),
    Design(80, 16, "Student's noise", sj.priors.skew_symmetric(4)),
    Design(200, 6, "from a `scan`", sj.Prior.from_constraints(np.diff(np.eye(6)[:4], axis=0))),
    Design(400, 36, "normal", sj.priors.skew_symmetric(6)),
    Design(5000, 8, "normal", sj.Prior.from_constraints(np.diff(np.eye(8)[:5], axis=0))),
]
