"""The keywords of the noise, for data of any shape that are fitted as one vector of values."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from spade_jax.kernels.covariances.keywords import SERIAL
from spade_jax.kernels.models.curve import flat_values

PER_VALUE = ("weights", "errors", "mask", "clusters", "time", "panel")


def flat_keywords(keywords: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    """The keywords with an entry for each value of data of this shape, in ``flat_values``' order.

    Each of several responses is a series of its own. Their correlation within a row is allowed for
    by taking each row as a cluster.
    """
    flat = {name: value for name, value in keywords.items() if value is not None}
    for name in flat.keys() & PER_VALUE:
        if len(shape) > 1 or not np.ndim(flat[name]):
            flat[name] = _per_value(flat[name], name, shape)
    if len(shape) == 1:
        return flat
    response, row = np.divmod(np.arange(math.prod(shape)), math.prod(shape[:-1]))
    covariance = str(flat.get("covariance")).lower()
    if covariance == "multivariate" and "clusters" not in flat:
        flat |= {"covariance": "cluster", "clusters": row}
    if covariance in SERIAL or "time" in flat or "panel" in flat:
        panel = flat.get("panel", 0 * row)
        if not isinstance(panel, jax.Array):
            panel = np.unique(panel, return_inverse=True)[1]
        flat["panel"] = panel * shape[-1] + response
    return flat


def _per_value(given: ArrayLike, name: str, shape: tuple[int, ...]) -> Array | np.ndarray:
    xp: Any = jnp if isinstance(given, jax.Array) else np
    values = xp.asarray(given)
    if values.shape == shape[:1]:
        values = values.reshape(-1, *[1] * (len(shape) - 1))
    try:
        return flat_values(xp.broadcast_to(values, shape))
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, but y has shape {shape}.\n"
            "Give one entry for each value of y, for each row, or for each column."
        ) from None
