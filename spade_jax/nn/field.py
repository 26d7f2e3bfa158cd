"""Learn a vector field with networks, and let the data say whether it obeys a linear law."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from spade_jax._checks import checked_level
from spade_jax._compile import pytree
from spade_jax._text import paragraph, percent
from spade_jax.kernels import Status
from spade_jax.kernels.status import flag
from spade_jax.nn.laws import Law, Lift, equivariance, law_of_lift, named_law
from spade_jax.nn.networks import LEARNING_RATE, MLP, WEIGHT_DECAY, LawfulNetwork, require_schedule
from spade_jax.nn.verdict import (
    FEWEST_ROWS,
    Schedule,
    Verdict,
    blend,
    cross_predictions,
    train_networks,
    verdict_on,
)

NOTABLE_ERROR_RATIO = 0.95  # below it, a report says that the MLP predicts better


@pytree
@dataclass(frozen=True)
class NeuralField:
    """A learned field, to be called on states, and the test of the law behind it.

    Attributes:
        lawful: The network that obeys the law exactly.
        mlp: The network that is free.
        shrinkage: The MLP's share of the field. The rest is the lawful network's.
        violation: The part that breaks the law, noise included, as a share of the field's size.
        status: A ``Status``, which says under ``jit`` what would otherwise raise an error.
        error_ratio: The MLP's error on rows that it has not seen, over the lawful network's. Both
            include the noise.
    """

    lawful: LawfulNetwork = field(repr=False)
    mlp: MLP = field(repr=False)
    f_statistic: float
    p_value: float
    df_num: int
    df_den: int
    rejected: bool
    shrinkage: float
    violation: float
    alpha: float
    status: int = field(default=0, repr=False)
    error_ratio: float = 1.0

    @property
    def hamiltonian(self) -> LawfulNetwork:
        """Another name for ``lawful``. Under the Hamiltonian law, it has an ``energy``."""
        return self.lawful

    def __call__(self, x: ArrayLike) -> Float[Array, "*batch o"]:
        """The field at these states, which lie along the last axis."""
        states, size = jnp.asarray(x, float), len(self.mlp.trunk.centre[...])
        if states.shape[-1:] != (size,):
            raise ValueError(f"x has shape {states.shape}. Its last axis must hold {size} states.")
        return blend(self.lawful, self.mlp, self.shrinkage, states)

    def __str__(self) -> str:
        law = self.lawful.law.name
        verdict = "rejected" if self.rejected else "not rejected"
        test = (
            f"The {law} prior is {verdict} at alpha = "
            f"{self.alpha:g}: F({self.df_num}, {self.df_den}) = {self.f_statistic:.3g}, "
            f"p = {self.p_value:.2g}."
        )
        size = f"The measured violation, noise included, is {percent(self.violation)} of the field."
        if self.shrinkage:
            return paragraph(
                test, size, f"The MLP's share of the estimate is {self.shrinkage:.2f}."
            )
        estimate = f"The estimate is the {law} network."
        if self.error_ratio < NOTABLE_ERROR_RATIO:
            estimate += (
                f" The MLP's error on unseen rows was {percent(1 - self.error_ratio)} smaller, so "
                "use .mlp if accuracy matters more to you than obeying the law."
            )
        return paragraph(test, size, estimate)


def fit_field(
    key: PRNGKeyArray,
    x: ArrayLike,
    y: ArrayLike,
    law: str | Lift | None = None,
    alpha: float = 0.05,
    *,
    symmetries: Sequence[ArrayLike] | None = None,
    shape: int | tuple[int, ...] = (),
    hidden: Sequence[int] = (32, 32),
    steps: int = 300,
    learning_rate: float = LEARNING_RATE,
    weight_decay: float = WEIGHT_DECAY,
) -> NeuralField:
    """Learn the field ``y`` at ``x``, with a network that obeys a law unless the data reject it.

    A lawful network and an MLP are trained on each half of the rows. Their errors on the other half
    test the law and weigh the two. Both are then trained again on every row. Under ``jit``,
    ``vmap`` and the engine, the values are not checked, and trouble is in the result's ``status``.

    Args:
        key: The random key.
        x: Exact states, by rows.
        y: The field at those states, with noise that is independent from row to row.
        law: ``"hamiltonian"``, ``"gradient"``, ``"divergence-free"`` or ``"rotation"``. Or a
            function ``lift(g, x)``, linear in g, that gives a lawful field at one state from any
            function g.
        alpha: The level of the test.
        symmetries: In place of ``law``, matrices R that generate a finite group. The law is then
            ``f(R @ x) = R @ f(x)``.
        shape: For a lift of your own, the shape of g's value. By default it is one number.
        hidden: The width of each hidden layer.
        steps: How many steps of AdamW to take.
        learning_rate: The peak of AdamW's schedule.
        weight_decay: AdamW's decay. Lower it for clean data.

    Returns:
        The field as a JAX function, with the verdict and both networks. It prints as a report.

    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> y = np.column_stack([x[:, 1], -np.sin(x[:, 0]) - 0.5 * x[:, 1]])
    >>> fit_field(jax.random.key(0), x, y, "divergence-free").rejected
    True
    """
    require_schedule(hidden, steps)
    schedule = Schedule(tuple(hidden), steps, learning_rate, weight_decay)
    # An operation on a constant gives a tracer whenever a trace is under way.
    traced = any(isinstance(value, jax.core.Tracer) for value in (key, x, y, jnp.zeros(()) + 0))
    if traced:
        x, y = jnp.asarray(x, float), jnp.asarray(y, float)
    else:
        x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
    chosen = _law_for(law, symmetries, shape, x.shape, y.shape)
    if traced:
        lawful, mlp, verdict = _fit(key, x, y, alpha, chosen, *schedule)
        return NeuralField(lawful, mlp, alpha=alpha, **verdict._asdict())
    alpha = checked_level(alpha, "alpha")
    _require_usable(np.asarray(x), np.asarray(y))
    with jax.enable_x64(True):
        lawful, mlp, verdict = _fit(key, x, y, alpha, chosen, *schedule)
    if verdict.status == Status.NOT_FINITE:
        raise ValueError("Training diverged. Lower learning_rate, or rescale very large data.")
    if verdict.status == Status.SINGULAR:
        raise ValueError(
            "On these rows no field can be told from one that obeys the law.\n"
            "Add noisy measurements at states that cover more of the space."
        )
    numbers = {name: value.item() for name, value in verdict._asdict().items()}
    return NeuralField(lawful, mlp, alpha=alpha, **numbers)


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
    """``fit_field`` with the Hamiltonian law.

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
    """
    return fit_field(
        key,
        x,
        dxdt,
        "hamiltonian",
        alpha,
        hidden=hidden,
        steps=steps,
        learning_rate=learning_rate,
        weight_decay=weight_decay,
    )


@partial(jax.jit, static_argnames=("law", "hidden", "steps"))
def _fit(
    key: PRNGKeyArray,
    x: Array,
    y: Array,
    alpha: float,
    law: Law,
    hidden: tuple[int, ...],
    steps: int,
    learning_rate: float,
    weight_decay: float,
) -> tuple[LawfulNetwork, MLP, Verdict]:
    schedule = Schedule(hidden, steps, learning_rate, weight_decay)
    order_key, network_key = jax.random.split(key)
    order = jax.random.permutation(order_key, len(x))
    predicted = cross_predictions(network_key, x[order], y[order], law, schedule)
    verdict = verdict_on(predicted, x[order], y[order], law, alpha)
    lawful, mlp = train_networks(network_key, x, y, law, schedule)
    diverged = flag(~jnp.isfinite(lawful(x) + mlp(x)).all(), Status.NOT_FINITE)
    return lawful, mlp, verdict._replace(status=jnp.maximum(verdict.status, diverged))


def _law_for(
    law: str | Lift | None,
    symmetries: Sequence[ArrayLike] | None,
    shape: int | tuple[int, ...],
    x: tuple[int, ...],
    y: tuple[int, ...],
) -> Law:
    """The law that the arguments state, for data of these shapes."""
    if (law is None) == (symmetries is None):
        raise ValueError(
            "Give a law, such as 'divergence-free', or else symmetries=[matrix].\n"
            "To test the two together, write one lift that obeys both."
        )
    if len(x) != 2 or len(y) != 2 or x[0] != y[0] or not (callable(law) or x == y):
        raise ValueError(
            f"x has shape {x} and the field has shape {y}.\n"
            "Give both a row per sample and a column per state."
        )
    if x[0] < FEWEST_ROWS:
        raise ValueError(
            f"{x[0]} rows are too few to train networks and test them.\n"
            f"Give at least {FEWEST_ROWS}, or fit named terms with spade_jax.fit."
        )
    if symmetries is not None:
        return equivariance(symmetries, x[1])
    return law_of_lift(law, shape, x[1], y[1]) if callable(law) else named_law(str(law), x[1])


def _require_usable(x: np.ndarray, y: np.ndarray) -> None:
    for name, values in ("x", x), ("y", y):
        if len(bad := np.argwhere(~np.isfinite(values))):
            raise ValueError(f"{name}{bad[0].tolist()} is NaN or infinite. Drop that row.")
    # Networks train in float32, which must still resolve the states.
    if len(flat := np.flatnonzero(x.std(axis=0) <= 1e-4 * abs(x).max(axis=0))):
        raise ValueError(
            f"Column {flat[0]} of x (counted from 0) barely varies beside its size.\n"
            "Subtract its mean, or if it is constant, add states where it differs."
        )
