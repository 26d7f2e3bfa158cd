"""What the test needs from a prior of any kind: its hard fit, and its tangent there."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from spade_jax._compile import pytree
from spade_jax.kernels.distributions.distribution import is_static
from spade_jax.kernels.fitting.factor import Count, Factor, JointFactor
from spade_jax.kernels.primitives.linalg import matmul, safe_reciprocal
from spade_jax.kernels.status import Status, flag

if TYPE_CHECKING:
    from spade_jax.kernels.priors.prior import Prior

Law = TypeVar("Law")
#: An array of a prior: NumPy's when it is built, and a tracer inside ``jit`` and ``vmap``.
Leaf = Float[np.ndarray | Array, "..."]


def untrainable(prior: Law) -> Law:
    """The prior, with no gradient if all of its arrays are differentiated at once.

    That is what training does to a prior held in a model, and it would change the law unnoticed. A
    derivative in only some arrays, such as the law's constant, is deliberate and passes through.
    """
    leaves, structure = jax.tree.flatten(prior)
    places = [i for i, x in enumerate(leaves) if jnp.issubdtype(jnp.result_type(x), jnp.floating)]
    if not places or any(is_static(leaves[place]) for place in places):
        return prior
    for place, array in zip(places, _guarded([leaves[place] for place in places]), strict=True):
        leaves[place] = array
    return jax.tree.unflatten(structure, leaves)


@jax.custom_jvp
def _guarded(arrays: list[Array]) -> list[Array]:
    return arrays


def _guarded_jvp(
    primals: tuple[list[Array]], tangents: tuple[list[Array]]
) -> tuple[list[Array], list[Array]]:
    (arrays,), (changes,) = primals, tangents
    is_still = [isinstance(change, SymbolicZero) for change in changes]
    if not any(is_still):
        arrays = jax.lax.stop_gradient(arrays)
    return arrays, [
        jnp.zeros_like(array) if still or not any(is_still) else change
        for array, change, still in zip(arrays, changes, is_still, strict=True)
    ]


_guarded.defjvp(_guarded_jvp, symbolic_zeros=True)


class Split(NamedTuple):
    """The free fit, split into a part that obeys a prior and a block that violates it.

    Attributes:
        free: The fit without the prior.
        hard: The fit under the prior.
        violation: The violating block, whitened. Its squared length is what the prior adds to
            the residual sum of squares.
        sigma2: The variance of the noise.
        df_num: The number of constraints. It is a Python int if it is known while tracing.
        df_den: The residual degrees of freedom, likewise.
        rounding: A violation shorter than this may be rounding error.
        status: A ``Status``.
    """

    free: Float[Array, " p"]
    hard: Float[Array, " p"]
    violation: Float[Array, " v"]
    sigma2: Float[Array, ""]
    df_num: Count
    df_den: Count
    rounding: Float[Array, ""]
    status: Int[Array, ""]


class PartialTraces(NamedTuple):
    """Of the projector on a subspace of the whitened coefficients, seen as r by r blocks.

    They tell how much of the subspace each response bears, which sets the degrees of freedom.
    """

    by_response: Float[Array, "r r"]  # the trace of each block
    by_term: Float[Array, "q q"]  # the sum of the diagonal blocks, in any orthonormal basis
    squares: Float[Array, ""]  # the sum of the traces of the blocks' squares


class Tangent(NamedTuple):
    """The linear constraints that stand for a prior at its hard fit, in whitened coordinates.

    Attributes:
        normals: A row for each constraint. They are orthonormal, except that a constraint which
            does not bind has a row of zeros.
        gap: How far the free fit lies from the prior along each normal.
        rank: How many constraints bind.
        binding: For a one-sided prior, which of its inequalities bind.
        level_factor: For a one-sided prior, the test may run at this multiple of its level.
        status: A ``Status``, if finding the tangent can fail.
    """

    normals: Float[Array, "m p"]
    gap: Float[Array, " m"]
    rank: Count
    binding: Bool[Array, " k"] | None = None
    level_factor: Float[Array, ""] | None = None
    status: Int[Array, ""] | None = None

    def traces(self, shape: tuple[int, ...]) -> PartialTraces:
        """Those of the projector on the normals, for so many responses and terms."""
        normals = self.normals.reshape(len(self.normals), *shape)
        contract = partial(jnp.einsum, precision="highest")
        blocks = contract("sai,sbj->abij", normals, normals)
        return PartialTraces(
            contract("sai,sbi->ab", normals, normals),
            contract("sai,saj->ij", normals, normals),
            jnp.sum(blocks * blocks.mT),
        )

    def projected(self, vectors: Float[Array, "k p"]) -> Float[Array, "k p"]:
        """The part of each whitened vector that lies along the prior."""
        for _ in range(2):  # the second pass removes what rounding left of the first
            vectors = vectors - matmul(matmul(vectors, self.normals.T), self.normals)
        return vectors


class Restriction(NamedTuple):
    """The fit under a prior.

    Attributes:
        parts: The split of the free fit, as the classical test needs it.
        tangent: Gives the tangent, which the classical test of one response can do without. Its
            argument is a square root of the whitened fit's covariance, or None if that is a
            multiple of the identity. Which inequalities bind depends on it.
        one_sided: Whether the prior has inequalities, so that every test needs the tangent.
    """

    parts: Split
    tangent: Callable[[Float[Array, "p c"] | None], Tangent]
    one_sided: bool = False


class AnyPrior(ABC):
    """A set of coefficients that obey a law. Linear, curved and one-sided priors are its kinds.

    A prior is a pytree, so it can be an argument of ``jit`` and ``vmap``. It also compares and
    hashes by its value, so it can be a static argument or a static field of a model.
    """

    #: Whether its equations are not linear, so that a search finds its nearest point.
    is_curved: ClassVar[bool] = False
    #: Whether it is a matrix's law, which is imposed without writing out its equations.
    is_structured: ClassVar[bool] = False

    if TYPE_CHECKING:

        @property
        def size(self) -> int: ...
        @property
        def names(self) -> tuple[str, ...] | None: ...

    @abstractmethod
    def restrict(self, joint: JointFactor) -> Restriction:
        """Fit under the prior."""

    def split(self, factor: Factor) -> Split:
        """The free fit, split at the nearest point that obeys the prior."""
        return self.restrict(JointFactor.of(factor)).parts

    def named(self, names: tuple[str, ...] | None) -> Self:
        """The same prior, with other names for its coefficients."""
        return replace(self, names=names)  # type: ignore[type-var]

    def conditioned(self, scale: Float[np.ndarray, " p"]) -> "AnyPrior":
        """The same prior, stated so that it loses few digits on columns of these lengths.

        Its names are dropped, since each set of names would be compiled anew.
        """
        return self.named(None)

    def shifted(self, origin: Float[np.ndarray, " p"]) -> "AnyPrior":
        """The same law for ``theta - origin``."""
        return _Shifted(self.named(None), origin)

    def linear(self, job: str) -> "Prior":
        """The prior as linear equations, for a job that can use no other kind."""
        raise _not_linear(self, job)

    def explain(self, status: Status) -> str:
        """Why a fit under this prior ended with this status, and what to do about it."""
        return status.message

    def frozen(self) -> "AnyPrior":
        """The same prior as a pytree without leaves, which no optimiser can change.

        Priors compare and hash by value, so one can also be a static argument of ``jit``. A static
        field of Equinox warns of arrays unless the prior is frozen.

        A prior that is not frozen gets no gradient when all of its arrays are differentiated at
        once. To see how the estimate depends on a constant of a linear prior, use
        ``dataclasses.replace`` to add a ``shift`` to its ``offset`` and ``constraints @ shift`` to
        its ``target``, and differentiate in that shift.
        """
        return _Frozen(self) if is_static(*jax.tree.leaves(self)) else self

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, AnyPrior) and self._value() == other._value())

    def __hash__(self) -> int:
        return hash((type(self), self.size))

    def _value(self) -> tuple[object, ...]:
        leaves, structure = jax.tree.flatten(self)
        if not is_static(*leaves):
            return (id(self),)
        return structure, *((np.shape(leaf), np.asarray(leaf, float).tobytes()) for leaf in leaves)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Frozen(AnyPrior):
    prior: AnyPrior

    @property
    def size(self) -> int:
        return self.prior.size

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.prior.names

    def restrict(self, joint: JointFactor) -> Restriction:
        return self.prior.restrict(joint)

    def linear(self, job: str) -> "Prior":
        return self.prior.linear(job)

    def frozen(self) -> AnyPrior:
        return self

    def named(self, names: tuple[str, ...] | None) -> "_Frozen":
        return _Frozen(self.prior.named(names))

    def __getattr__(self, name: str) -> object:
        if name.startswith("_") or name == "prior":  # copy and pickle ask before there is a prior
            raise AttributeError(name)
        return getattr(self.prior, name)

    def __and__(self, other: AnyPrior) -> AnyPrior:
        return operator.and_(self.prior, thawed(other))

    __rand__ = __and__

    def __str__(self) -> str:
        return str(self.prior)


@pytree
@dataclass(frozen=True, eq=False)
class _Shifted(AnyPrior):
    prior: AnyPrior
    origin: Float[np.ndarray, " p"]

    @property
    def size(self) -> int:
        return self.prior.size

    @property
    def is_curved(self) -> bool:  # type: ignore[override]
        return self.prior.is_curved

    def named(self, names: tuple[str, ...] | None) -> Self:
        return self

    def restrict(self, joint: JointFactor) -> Restriction:
        signal = joint.with_fit(jnp.asarray(self.origin)).whitened
        found = self.prior.restrict(joint._replace(whitened=joint.whitened + signal))
        free, hard = joint.coefficients(joint.whitened.ravel()), found.parts.hard - self.origin
        return found._replace(parts=found.parts._replace(free=free, hard=hard))


def thawed(prior: AnyPrior) -> AnyPrior:
    """The prior itself, if ``frozen`` has wrapped it."""
    return prior.prior if isinstance(prior, _Frozen) else prior


def require_linear(prior: object, job: str) -> "Prior":
    """The prior as linear equations. A curved or one-sided prior is refused."""
    if not isinstance(prior, AnyPrior):
        raise _not_linear(prior, job)
    return prior.linear(job)


def require_size(prior: AnyPrior, factor: Factor | JointFactor) -> None:
    """Refuse a prior on another number of coefficients."""
    size, (*responses, columns) = factor.whitened.size, factor.whitened.shape
    if prior.size == size:
        return
    several = f" for each of {responses[0]} responses" if size > columns else ""
    raise ValueError(
        f"The prior has {prior.size} coefficients but Phi has {columns} columns{several}.\n"
        "Give the prior one coefficient per column, in the same order"
        + (", one response's after another's." if several else ".")
    )


def with_noise(
    factor: Factor | JointFactor, free: Array, hard: Array, violation: Array, df_num: Count
) -> Split:
    """The split with these parts, and the factor's noise and status."""
    df_den = factor.rows - len(free)
    if isinstance(df_den, int) and df_den < 1:
        raise ValueError(
            f"There are {factor.rows} rows for {len(free)} coefficients, so the noise cannot be "
            "estimated.\nAdd rows or drop terms until n > p."
        )
    sigma2 = factor.rss * safe_reciprocal(jnp.asarray(df_den, free.dtype))
    resolution = factor.rounding**2
    blurred = flag((sigma2 < resolution) & (resolution < factor.rss), Status.INACCURATE)
    status = jnp.maximum(jnp.maximum(factor.status, blurred), flag(df_den < 1, Status.SINGULAR))
    return Split(free, hard, violation, sigma2, df_num, df_den, factor.rounding, status)


def _not_linear(prior: object, job: str) -> ValueError:
    return ValueError(
        f"{job} needs a prior of linear equations, and this one is {type(prior).__name__}.\n"
        "Curved priors and inequalities serve one at a time, in fit and kernels.spade."
    )
