"""Reduce rows where they lie, a batch or a device at a time, to one factor."""

from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import cycle
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from spade_jax.kernels import Factor, Status, merge_factors
from spade_jax.kernels.fitting.factor import orthogonal_factor, response_factors

SHORTEST_BATCH = 256

_merge_joint, _merge_stacked = jax.jit(merge_factors), jax.jit(jax.vmap(merge_factors))


def stream_factor(
    batches: Iterable[Sequence[ArrayLike]],
    devices: Sequence[jax.Device] | None = None,
    *,
    cross_products: bool = False,
) -> Factor:
    """The factor of all the rows in some batches, of which only one per device is held at a time.

    Args:
        batches: Each is ``(Phi, z)`` or ``(Phi, z, mask)``, of any length.
        devices: Those to deal the batches to, in turn.
        cross_products: Whether to carry the cross products of several responses' residuals, which
            the covariance ``"multivariate"`` needs.

    Returns:
        The ``Factor``. If ``z`` has a column for each response, it is a stack with a factor for
        each, or with ``cross_products`` one factor of them all.

    >>> from spade_jax.kernels import free_fit
    >>> factor = stream_factor((np.ones((n, 1)), np.full(n, 6 / n)) for n in (1, 2, 3))
    >>> factor.rows, round(float(free_fit(factor)[0]), 3)
    (6, 3.0)
    """
    devices = [None] if devices is None else list(devices)
    if not devices:
        raise ValueError("devices is empty. Leave it out, or give jax.local_devices().")
    # Merging equals with equals, as a binary counter carries, keeps rounding from piling up.
    merged: list[Factor] = []
    rows, single = 0, False
    merge = _merge_joint if cross_products else _merge_stacked
    factors = _factors(batches, devices, cross_products)
    for count, (factor, single) in enumerate(factors, start=1):  # noqa: B007
        rows += int(np.ravel(factor.rows)[0])
        merged.append(jax.device_put(factor, devices[0]))
        while len(merged) > count.bit_count():
            merged[-2:] = [merge(*merged[-2:])]
    if not rows:
        raise ValueError("The batches hold no rows. If they come from a generator, make it anew.")
    whole = reduce(merge, reversed(merged))
    if cross_products:
        return whole._replace(rows=rows)
    return jax.tree.map(lambda field: field[0], whole)._replace(rows=rows) if single else whole


def merge_across(factor: Factor, axis_name: Hashable) -> Factor:
    """Merge the factors of all devices, inside ``shard_map``, ``pmap`` or a named ``vmap``.

    Args:
        factor: The ``qr_factor`` of this device's rows, for one response or several.
        axis_name: The axis that the rows are divided along.

    Returns:
        The ``Factor`` of all the rows, on every device.

    >>> from spade_jax.kernels import free_fit, qr_factor
    >>> def mean(Phi, z):
    ...     return free_fit(merge_across(qr_factor(Phi, z), "rows"))[0]
    >>> z = jnp.array([[1.0, 2.0], [3.0, 6.0]])
    >>> means = jax.jit(jax.vmap(mean, axis_name="rows"))(jnp.ones((2, 2, 1)), z)
    >>> [round(value, 3) for value in means.tolist()]
    [3.0, 3.0]
    """
    is_here = jnp.arange(lax.axis_size(axis_name)) == lax.axis_index(axis_name)

    def gathered(field: jax.Array) -> jax.Array:
        # Unlike all_gather, a sum tells shard_map that every device holds the same result.
        return lax.psum(jax.vmap(lambda here: jnp.where(here, field, 0))(is_here), axis_name)

    def merge_next(whole: Factor, part: Factor) -> tuple[Factor, None]:
        return merge_factors(whole, part), None

    parts = jax.tree.map(gathered, factor)
    nothing = jax.tree.map(lambda field: jnp.zeros_like(field[0]), parts)
    return lax.scan(merge_next, nothing, parts)[0]


def require_rows(Phi: Array, z: Array, mask: ArrayLike | None, names: tuple[str, str]) -> None:
    """Refuse features, targets and a mask that do not hold the same rows."""
    if Phi.ndim != 2 or z.ndim != 2 or len(Phi) != len(z):
        raise ValueError(
            f"{names[0]} has shape {Phi.shape} and {names[1]} has shape {z.shape}.\n"
            "Give them shapes (rows, features) and (rows, outputs), one problem at a time."
        )
    if mask is not None and jnp.shape(mask) != (len(z),):
        raise ValueError(
            f"mask has shape {jnp.shape(mask)}. It must have shape ({len(z)},), one flag per row."
        )


def counted_rows(Phi: Array, z: Array, mask: ArrayLike | None) -> tuple[Array, Array, Array]:
    """Both arrays in one floating type with masked rows zeroed, and how many rows count."""
    # The factorisation needs float32 at least, also above layers that run in half precision.
    dtype = jnp.promote_types(jnp.result_type(Phi, z, float), jnp.float32)
    if dtype not in (jnp.float32, jnp.float64):
        raise ValueError(f"The data are {dtype}. Give real numbers.")
    used = jnp.ones(len(z), bool) if mask is None else jnp.asarray(mask, bool)
    Phi, z = (jnp.where(used[:, None], values.astype(dtype), 0) for values in (Phi, z))
    # As a float, the count of a long stream cannot overflow.
    return Phi, z, jnp.sum(used).astype(dtype)


def _factors(
    batches: Iterable[Sequence[ArrayLike]], devices: list[Any], cross_products: bool
) -> Iterator[tuple[Factor, bool]]:
    """Each batch's factors, and whether ``z`` is a vector. All devices work at once."""
    pending: deque[tuple[int, Factor]] = deque()
    shapes: Any = None
    for index, (batch, device) in enumerate(zip(batches, cycle(devices))):
        Phi, z, mask = _unpacked(batch, index)
        shapes = shapes or (Phi.shape[1:], z.shape[1:])
        if (Phi.shape[1:], z.shape[1:]) != shapes:
            raise ValueError(
                f"Batch {index} has rows of shapes {Phi.shape[1:]} and {z.shape[1:]}, but the "
                f"first has {shapes[0]} and {shapes[1]}.\nGive every batch the same columns."
            )
        z = z[:, None] if z.ndim == 1 else z
        require_rows(Phi, z, mask, (f"In batch {index}, Phi", "z"))
        if len(pending) == len(devices):
            yield _finite(*pending.popleft()), not shapes[1]
        padded = [_padded(values) for values in (Phi, z, mask)]
        pending.append((index, _batch_factors(*jax.device_put(padded, device), cross_products)))
    yield from ((_finite(*entry), not shapes[1]) for entry in pending)


@partial(jax.jit, static_argnums=3)
def _batch_factors(Phi: jax.Array, z: jax.Array, mask: jax.Array, cross_products: bool) -> Factor:
    return (orthogonal_factor if cross_products else response_factors)(*counted_rows(Phi, z, mask))


def _unpacked(batch: Sequence[ArrayLike], index: int) -> list[Any]:
    if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
        raise ValueError(
            f"Batch {index} is not (Phi, z) or (Phi, z, mask).\n"
            "Give an iterable of such tuples; for a single batch, write [(Phi, z)]."
        )
    arrays = [part if isinstance(part, jax.Array) else np.asarray(part) for part in batch]
    return arrays if len(arrays) == 3 else [*arrays, np.ones(arrays[0].shape[:1], bool)]


def _padded(values: Any) -> Any:
    """A copy, so the caller may reuse its buffer, in one of few lengths, so few compilations."""
    granule = max(SHORTEST_BATCH, 2 ** (len(values).bit_length() - 2))
    widths = [(0, -len(values) % granule)] + [(0, 0)] * (values.ndim - 1)
    return (jnp if isinstance(values, jax.Array) else np).pad(values, widths)


def _finite(index: int, factors: Factor) -> Factor:
    if (np.asarray(factors.status) == Status.NOT_FINITE).any():
        raise ValueError(
            f"Batch {index} (counted from 0) holds NaN or infinity, or its squares overflow "
            f"{factors.rss.dtype}.\nMask those rows, as in (Phi, z, mask), or rescale the data."
        )
    return factors
