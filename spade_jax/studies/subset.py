"""Which of several laws hold, when each says that one block of coefficients is zero.

The coefficients that no law touches come first, then the blocks that violate their laws, then
those that obey them.
"""

from functools import cache
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from pydantic import Field, model_validator

from spade_jax import kernels
from spade_jax import montecarlo as mc
from spade_jax.kernels.deciding.several import discover_from_splits
from spade_jax.kernels.primitives.linalg import matmul, squared_norm
from spade_jax.kernels.priors.projection import cast_prior, whitened_constraints
from spade_jax.montecarlo.samplers import sample_rows_given_factor


class SubsetSettings(mc.Settings):
    laws: int = Field(ge=1, le=32)
    violated: int = Field(ge=0)
    block: int = Field(ge=1, le=16)
    unconstrained: int = Field(ge=1, le=256)
    samples: int = Field(le=10**9)
    sigma: float = Field(ge=1e-6, le=1e6)
    spread: float = Field(gt=0, le=1e6)
    procedure: Literal["bh", "by"]
    q: float = Field(gt=0, lt=1)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.violated > self.laws:
            raise ValueError(
                f"'violated' is {self.violated}, but there are only {self.laws} laws. Lower it."
            )
        size = self.unconstrained + self.laws * self.block
        if self.samples <= size:
            raise ValueError(
                f"'samples' is {self.samples}, but there are p = {size} coefficients. "
                f"Give more than {size} samples."
            )
        return self


def trial(key: PRNGKeyArray, point: mc.Point) -> dict[str, Any]:
    """The laws relaxed on one data set, and the loss of each method."""
    laws = block_laws(point.unconstrained, point.laws, point.block)
    size, nonzero = laws[0].size, point.unconstrained + point.violated * point.block
    data_key, truth_key, rows_key = mc.split(key, 3)
    truth = jnp.pad(point.spread * mc.normal(truth_key, (nonzero,)), (0, size - nonzero))
    factor = kernels.add_signal(
        mc.gaussian_factor(data_key, point.samples, size, point.sigma), truth
    )
    all_laws = kernels.split_aligned(factor, point.unconstrained)
    # A test needs only the law's violation, which costs far less than the fit under that law.
    blocks = whitened_constraints(factor, [cast_prior(law, factor) for law in laws])
    tests = [
        all_laws._replace(violation=matmul(normals, factor.whitened), df_num=point.block)
        for normals, _ in blocks
    ]
    found = discover_from_splits(factor, laws, tests, point.q, point.procedure)
    thetas = {
        "free": all_laws.free,
        "hard": all_laws.hard,
        "spade": found.theta,
        "oracle": kernels.split_aligned(factor, nonzero).hard,
    }
    relaxed = found.relaxed.astype(truth.dtype)
    right, wrong = relaxed[: point.violated].sum(), relaxed[point.violated :].sum()

    def details() -> dict[str, Any]:
        Phi, z = sample_rows_given_factor(rows_key, factor)
        fits = {f"theta_{name}": theta for name, theta in ({"truth": truth} | thetas).items()}
        return {"Phi": Phi, "z": z, "p_values": found.p_values, "relaxed": found.relaxed} | fits

    return {
        "fdr": {"spade": wrong / jnp.maximum(right + wrong, 1)},
        "power": {"spade": right / point.violated} if point.violated else {},
        "exact": {"spade": (right == point.violated) & (wrong == 0)},
        "risk": {name: squared_norm(theta - truth) for name, theta in thetas.items()},
        "status": found.status,
        "details": details,
    }


@cache
def block_laws(unconstrained: int, count: int, block: int) -> tuple[kernels.Prior, ...]:
    """For each block of coefficients after the unconstrained ones, the law that it is zero."""
    rows = np.eye(unconstrained + count * block)[unconstrained:]
    return tuple(map(kernels.Prior.from_constraints, np.split(rows, count)))


STUDY = mc.Study(trial, SubsetSettings)
