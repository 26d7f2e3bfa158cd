"""Physical laws as priors."""

from spade_jax.priors.curved import from_function, inequalities, low_rank, orthogonal
from spade_jax.priors.equations import absent, known
from spade_jax.priors.fields import (
    conserved,
    divergence_free,
    equivariant,
    gradient_flow,
    hamiltonian,
    port_hamiltonian,
    time_reversible,
)
from spade_jax.priors.law import from_law
from spade_jax.priors.lossless import lossless
from spade_jax.priors.matrices import (
    banded,
    circulant,
    column_sums,
    commuting,
    diagonal,
    hankel,
    row_sums,
    skew_symmetric,
    symmetric,
    toeplitz,
    traceless,
    triangular,
)
from spade_jax.priors.text import from_text

__all__ = [
    "absent",
    "banded",
    "circulant",
    "column_sums",
    "commuting",
    "conserved",
    "diagonal",
    "divergence_free",
    "equivariant",
    "from_function",
    "from_law",
    "from_text",
    "gradient_flow",
    "hamiltonian",
    "hankel",
    "inequalities",
    "known",
    "lossless",
    "low_rank",
    "orthogonal",
    "port_hamiltonian",
    "row_sums",
    "skew_symmetric",
    "symmetric",
    "time_reversible",
    "toeplitz",
    "traceless",
    "triangular",
]
