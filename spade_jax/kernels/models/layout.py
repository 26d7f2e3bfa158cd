"""Parameters of any shape, such as a dict of arrays, as one vector with a name for each entry."""

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, KeyPath, PyTreeDef
from jaxtyping import Array, Float, Int, PyTree

from spade_jax._text import listed


class Layout(NamedTuple):
    """Where each entry of a pytree lies in the vector ``theta``.

    Attributes:
        names: Such as ``rate``, ``peak.width`` or ``k[0]``, in the order of the vector.
        order: The place of each entry of the vector among the leaves, as JAX flattens them.
    """

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    order: Int[np.ndarray, " p"]

    @classmethod
    def of(cls, start: PyTree) -> "Layout":
        """The layout in JAX's order, which sorts the keys of a dict."""
        leaves, structure = jax.tree.flatten_with_path(_with_arrays(start))
        shapes = tuple(np.shape(leaf) for _, leaf in leaves)
        names = tuple(
            _name(path) + (f"[{','.join(map(str, index))}]" if index else "")
            for (path, _), shape in zip(leaves, shapes, strict=True)
            for index in np.ndindex(shape)
        )
        if not names:
            raise ValueError("start holds no parameter. Give a guess for each, such as {'k': 1.0}.")
        return cls(structure, shapes, names, np.arange(len(names)))

    @property
    def has_names(self) -> bool:
        """Whether the user named the parameters, which those of an array or a tuple are not."""
        return not all(name.partition("[")[0] == "theta" for name in self.names)

    def ordered(self, names: Sequence[str]) -> "Layout":
        """The layout of a vector that holds the same parameters in this order."""
        places = {name: place for place, name in enumerate(self.names)}
        if sorted(names) != sorted(places):
            raise ValueError(
                f"The prior is on {listed(names)}, but start holds {listed(self.names)}.\n"
                "Build the prior on the names in start."
            )
        return self._replace(names=tuple(names), order=self.order[[places[own] for own in names]])

    def flat(self, parameters: PyTree) -> Float[Array, " p"]:
        """The vector of a pytree."""
        leaves = jax.tree.leaves(_with_arrays(parameters))
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf)) for leaf in leaves])[self._taken]

    def tree(self, theta: Float[Array | np.ndarray, " p"]) -> PyTree:
        """The pytree of a vector."""
        theta = theta if isinstance(self._taken, slice) else theta[np.argsort(self.order)]
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes)])
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        leaves = [theta[a:b].reshape(shape) if shape else theta[a] for a, b, shape in parts]
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def _taken(self) -> np.ndarray | slice:
        return self.order if (np.diff(self.order) < 0).any() else slice(None)


def _with_arrays(start: PyTree) -> PyTree:
    """A list of numbers stands for an array, as it does in NumPy."""

    def is_numbers(node: object) -> bool:
        return isinstance(node, list) and all(
            isinstance(own, Real) or getattr(own, "shape", None) == () for own in node
        )

    return jax.tree.map(
        lambda own: jnp.asarray(own) if is_numbers(own) else own, start, is_leaf=is_numbers
    )


def _name(path: KeyPath) -> str:
    text = ""
    for key in path:
        if isinstance(key, DictKey | GetAttrKey):
            text += f".{key.key if isinstance(key, DictKey) else key.name}"
        else:
            text += f"[{getattr(key, 'idx', key)}]"
    return text[1:] if text.startswith(".") else f"theta{text}"
