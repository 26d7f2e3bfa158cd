"""Features, targets and a mask, checked for their shapes and made alike."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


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
