"""The compiled products, for the batches of small matrices in a trial's own ``jax.numpy``."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from spade_jax.kernels.primitives import linalg
from spade_jax.montecarlo._runner.jaxprs import StandIn, shapes

SMALLEST_BATCH = 4  # with fewer problems, most lanes are empty
LARGEST_PRODUCT = 64**3  # multiplications, beyond which XLA's blocked products do as well


def compiled_product(equation: JaxprEqn) -> StandIn | None:
    """A stand-in for a product whose two factors both differ from one problem to the next."""
    summed, batched = equation.params["dimension_numbers"]
    factors = [_Factor(*parts) for parts in zip(shapes(equation), batched, summed, strict=True)]
    (count, tall, deep), (_, wide, _) = (factor.sizes for factor in factors)
    if count < SMALLEST_BATCH or not 0 < tall * deep * wide <= LARGEST_PRODUCT:
        return None
    if deep == 1 or tall == wide == 1:  # XLA fuses these with what is around them
        return None
    is_square = equation.invars[0] is equation.invars[1] and factors[0] == factors[1]
    shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]

    def each(routine: Callable[..., Array], *batches: Array) -> Array:
        # With the batch's axes merged, XLA would compute a factor again in that other shape.
        for _ in batched[0]:
            routine = jax.vmap(routine)
        return routine(*batches).reshape(shape)

    def product(*operands: Array) -> Array:
        (left, by_rows), (right, right_by_rows) = map(_Factor.matrices, factors, operands)
        if is_square:
            return each(linalg.gram_of_rows if by_rows else linalg.gram, left)
        if wide == 1:  # the routines are fastest with a vector on the left
            left, right, by_rows, right_by_rows = right, left, True, by_rows
        if by_rows:
            return each(linalg.inner if right_by_rows else linalg.combine, left, right)
        return each(linalg.cross, left, right.mT if right_by_rows else right)

    return product


class _Factor(NamedTuple):
    """One factor of a product: its shape, and its axes that are batched and summed over."""

    shape: tuple[int, ...]
    batched: Sequence[int]
    summed: Sequence[int]

    @property
    def free(self) -> list[int]:
        return [a for a in range(len(self.shape)) if a not in (*self.batched, *self.summed)]

    @property
    def sizes(self) -> list[int]:
        groups = self.batched, self.free, self.summed
        return [math.prod(self.shape[axis] for axis in axes) for axes in groups]

    def matrices(self, array: Array) -> tuple[Array, bool]:
        """The batch with the least moving of data, and whether the sum runs along each row."""
        (_, free, summed), batch = self.sizes, [self.shape[axis] for axis in self.batched]
        if free == 1 or self.summed[-1] > self.free[-1]:
            order = (*self.batched, *self.free, *self.summed)
            return array.transpose(order).reshape(*batch, free, summed), True
        order = (*self.batched, *self.summed, *self.free)
        return array.transpose(order).reshape(*batch, summed, free), False
