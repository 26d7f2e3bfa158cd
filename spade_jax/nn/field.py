"""Learn a vector field with networks, and let the data say whether it is Hamiltonian."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from spade_jax._checks import checked_level
from spade_jax._text import paragraph, percent
from spade_jax.kernels import Status
from spade_jax.nn.networks import MLP, HamiltonianNetwork
from spade_jax.nn.training import LEARNING_RATE, WEIGHT_DECAY, require_schedule
from spade_jax.nn.verdict import FEWEST_ROWS, blend, test_hamiltonian, train_networks

_train = jax.jit(train_networks, static_argnames=("hidden", "steps"))
_test = jax.jit(test_hamiltonian)


@dataclass(frozen=True)
class NeuralField:
    """A learned field, to be called on states, and the test of the Hamiltonian prior behind it."""

    hamiltonian: HamiltonianNetwork = field(repr=False)
    mlp: MLP = field(repr=False)
    f_statistic: float
    p_value: float
    df_num: int
    df_den: int
    rejected: bool
    #: The MLP's share of the field. The rest is the Hamiltonian network's.
    shrinkage: float
    #: The measured non-Hamiltonian part, noise included, as a share of the size of ``dxdt``.
    violation: float
    alpha: float

    def __call__(self, x: ArrayLike) -> Float[Array, "*batch d"]:
        """The derivatives at these states, which lie along the last axis."""
        states, size = jnp.asarray(x, float), len(self.hamiltonian.scale[...])
        if states.shape[-1:] != (size,):
            raise ValueError(f"x has shape {states.shape}. Its last axis must hold {size} states.")
        return blend(self.hamiltonian, self.mlp, self.shrinkage, states)

    def __str__(self) -> str:
        test = (
            f"The Hamiltonian prior is {'' if self.rejected else 'not '}rejected at alpha = "
            f"{self.alpha:g}: F({self.df_num}, {self.df_den}) = {self.f_statistic:.3g}, "
            f"p = {self.p_value:.2g}."
        )
        size = f"The measured violation, noise included, is {percent(self.violation)} of the field."
        if not self.shrinkage:
            return paragraph(test, size, "The estimate is the Hamiltonian network.")
        return paragraph(test, size, f"The MLP's share of the estimate is {self.shrinkage:.2f}.")


def fit_hamiltonian(
    key: PRNGKeyArray,
    x: ArrayLike,
    dxdt: ArrayLike,
    alpha: float = 0.05,
    *,
    hidden: Sequence[int] = (32, 32),
    steps: int = 300,
    learning_rate: float = LEARNING_RATE,
    weight_decay: float = WEIGHT_DECAY,
) -> NeuralField:
    """Learn ``dxdt`` from ``x``, with a Hamiltonian network unless the data reject that prior.

    A Hamiltonian network and an MLP are trained on a random half of the rows, and the other half
    tests the prior and weighs the two. Both are then trained again on every row.

    Args:
        key: The random key.
        x: Exact states: the positions, then their momenta.
        dxdt: Their derivatives, with noise that is independent from row to row.
        alpha: The level of the test.
        hidden: The width of each hidden layer.
        steps: How many steps of AdamW to take.
        learning_rate: The peak of AdamW's schedule.
        weight_decay: AdamW's decay. Lower it for clean data.

    Returns:
        The field as a JAX function, with the verdict and both networks. It prints as a report.

    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> dxdt = np.column_stack([x[:, 1], -np.sin(x[:, 0]) - 0.5 * x[:, 1]])
    >>> fit_hamiltonian(jax.random.key(0), x, dxdt).rejected
    True
    """
    alpha = checked_level(alpha, "alpha")
    require_schedule(hidden, steps)
    x, dxdt = _checked(x, dxdt)
    schedule = (tuple(hidden), steps, learning_rate, weight_decay)
    with jax.enable_x64(True):
        order_key, network_key = jax.random.split(key)
        order = np.asarray(jax.random.permutation(order_key, len(x)))
        first, second = np.split(order, [len(x) // 2])
        frozen = _train(network_key, x[first], dxdt[first], *schedule)
        verdict = jax.device_get(_test(frozen, x[second], dxdt[second], alpha))
        hamiltonian, mlp, noise = _train(network_key, x, dxdt, *schedule)
    if verdict.status == Status.NOT_FINITE or not np.isfinite(noise).all():
        raise ValueError("Training diverged. Lower learning_rate, or rescale very large data.")
    if verdict.status == Status.SINGULAR or not verdict.df_num:
        raise ValueError(
            "On these rows no field can be told from a Hamiltonian one.\n"
            "Add noisy measurements at states that cover more of the phase space."
        )
    return NeuralField(
        hamiltonian,
        mlp,
        f_statistic=float(verdict.f_statistic),
        p_value=float(verdict.p_value),
        df_num=int(verdict.df_num),
        df_den=int(verdict.df_den),
        rejected=bool(verdict.rejected),
        shrinkage=float(verdict.shrinkage),
        violation=float(verdict.violation),
        alpha=alpha,
    )


def _checked(x: ArrayLike, dxdt: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    x, dxdt = np.asarray(x, np.float64), np.asarray(dxdt, np.float64)
    if x.ndim != 2 or x.shape != dxdt.shape or x.shape[1] % 2 or not x.shape[1]:
        raise ValueError(
            f"x has shape {x.shape} and dxdt has shape {dxdt.shape}.\n"
            "Give both a row per sample and an even number of columns: positions, then momenta."
        )
    if len(x) < FEWEST_ROWS:
        raise ValueError(
            f"{len(x)} rows are too few to train networks and test them.\n"
            f"Give at least {FEWEST_ROWS}, or fit named terms with spade_jax.fit."
        )
    for name, values in ("x", x), ("dxdt", dxdt):
        if len(bad := np.argwhere(~np.isfinite(values))):
            raise ValueError(f"{name}{bad[0].tolist()} is NaN or infinite. Drop that row.")
    # Networks train in float32, which must still resolve the states.
    if len(flat := np.flatnonzero(x.std(axis=0) <= 1e-4 * abs(x).max(axis=0))):
        raise ValueError(
            f"Column {flat[0]} of x (counted from 0) barely varies beside its size.\n"
            "Subtract its mean, or if it is constant, add states where it differs."
        )
    return x, dxdt
