"""Every kind of kernel as a function of one ``(Phi, z)``, to count its launches on a GPU."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import spade_jax as sj
from spade_jax import kernels, priors
from spade_jax import montecarlo as mc

ROWS = 100
CLUSTERS = np.arange(ROWS) % 20
EQUAL, ZERO = sj.Prior.from_constraints([0, 1, -1]), sj.Prior.from_constraints(np.eye(3)[1:])


class Kernel(NamedTuple):
    function: Callable[[jax.Array, jax.Array], Any]
    terms: int = 3
    responses: tuple[int, ...] = ()

    def lowered(self, problems: int, **options: Any) -> jax.stages.Lowered:
        """Its ``vmap`` in float64. ``options`` give a ``sharding``, or the platforms."""
        place = options.pop("sharding", None)
        shapes = (problems, ROWS, self.terms), (problems, ROWS, *self.responses)
        given = [jax.ShapeDtypeStruct(shape, np.float64, sharding=place) for shape in shapes]
        with jax.enable_x64(True):
            return jax.jit(jax.vmap(self.function)).trace(*given).lower(**options)


def under(prior: Any = EQUAL, *sizes: Any, **keywords: Any) -> Kernel:
    return Kernel(partial(kernels.spade, prior=prior, **keywords), *sizes)


def curve_fit(Phi: jax.Array, z: jax.Array) -> Any:
    def decay(theta: jax.Array, t: jax.Array) -> jax.Array:
        return theta[0] * jnp.exp(-theta[1] * t) + theta[2]

    return kernels.spade_model(decay, Phi[:, 0], z, jnp.ones(3), EQUAL)


def head(Phi: jax.Array, z: jax.Array) -> Any:
    return sj.nn.SpadeHead(sj.Prior.from_constraints(np.ones(16)))(Phi, z)


def samplers(Phi: jax.Array, z: jax.Array) -> Any:
    key, size = jax.random.key(z[0].astype(int)), abs(z[:4])
    counts = mc.poisson(key, 50 * size), mc.binomial(key, 99, size), mc.choice(key, size, (9,))
    shuffles = mc.permutation(key, ROWS), mc.integers(key, (9,), 0, 3 + size[0].astype(int))
    continuous = mc.gamma(key, size), mc.student_t(key, size), mc.gaussian_factor(key, ROWS, 5)
    return counts, shuffles, continuous


BOOTSTRAP = {"bootstrap": 999, "key": jax.random.key(0)}
KERNELS = {
    "Classical": under(),
    "Classical, by QR": under(solver="qr"),
    "`minimax`": under(rule="minimax"),
    **{f"`{name}`": under(covariance=name) for name in ("hc0", "hc3", "hac", "ar")},
    **{f"`{name}`": under(covariance=name, clusters=CLUSTERS) for name in ("cluster", "cr2")},
    "`multivariate`": under(priors.symmetric(3), 3, (3,), covariance="multivariate"),
    "Wild bootstrap": under(covariance="hc3", **BOOTSTRAP),
    "Wild cluster bootstrap": under(covariance="cluster", clusters=CLUSTERS, **BOOTSTRAP),
    "`symmetric(12)`": under(priors.symmetric(12), 12, (12,)),
    "`symmetric(40)`": under(priors.symmetric(40), 40, (40,)),
    "`banded(12, 1)`": under(priors.banded(12, 1), 12, (12,)),
    "`toeplitz(12)`": under(priors.toeplitz(12), 12, (12,)),
    "`orthogonal(3)`": under(priors.orthogonal(3), 3, (3,)),
    "`low_rank((3, 3), 1)`": under(priors.low_rank((3, 3), 1), 3, (3,)),
    "A curved equation": under(priors.from_text("[a] * [b] = 1", "a, b, c")),
    "Inequalities": under(priors.inequalities(np.eye(3), np.zeros(3))),
    "`select`": Kernel(lambda *data: kernels.select(data, [ZERO, EQUAL])),
    "`discover`": Kernel(lambda *data: kernels.discover(data, [ZERO, EQUAL])),
    "`spade_model`": Kernel(curve_fit),
    "`SpadeHead`": Kernel(head, 8, (2,)),
    "The samplers": Kernel(samplers),
}
