"""The dense linear algebra that kernels are written in, for one problem at a time.

Each function runs as compiled code on a CPU, as JAX's own linear algebra on an accelerator, and
has a derivative in closed form. None calls LAPACK on a CPU: two batched LAPACK calls in one
program can deadlock XLA's thread pool, and users vmap the kernels beside their own.
"""

from spade_jax.kernels.primitives.products import (
    HIGHEST_DEGREE,
    combine,
    cross,
    diagonal,
    gram,
    gram_of_rows,
    inner,
    matmul,
    power_sums,
    safe_reciprocal,
    squared_norm,
)
from spade_jax.kernels.primitives.triangular import (
    Orthogonalised,
    cholesky,
    condition,
    normal_equations,
    orthogonalise,
    solve_lower,
    solve_shifted,
    solve_transposed,
)

__all__ = [
    "HIGHEST_DEGREE",
    "Orthogonalised",
    "cholesky",
    "combine",
    "condition",
    "cross",
    "diagonal",
    "gram",
    "gram_of_rows",
    "inner",
    "matmul",
    "normal_equations",
    "orthogonalise",
    "power_sums",
    "safe_reciprocal",
    "solve_lower",
    "solve_shifted",
    "solve_transposed",
    "squared_norm",
]
