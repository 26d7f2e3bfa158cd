"""Dataclasses as pytrees that JAX cannot mistake for one another."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any, TypeVar

from jax.tree_util import GetAttrKey, register_pytree_with_keys

#: The metadata of a field that is a Python value under ``jit``, and of one that stays outside.
STATIC, DROPPED = {"static": True}, {"dropped": True}
Class = TypeVar("Class", bound=type)


def pytree(cls: Class) -> Class:
    """Register a dataclass, with the class itself among its static values.

    Under JAX's own ``register_dataclass``, two classes with like fields have equal structures.
    Depending on their addresses, ``jit`` then now and again runs one's code for the other.
    """
    static = [field.name for field in fields(cls) if field.metadata == STATIC]
    traced = [field.name for field in fields(cls) if field.metadata not in (STATIC, DROPPED)]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        values = tuple(getattr(node, name) for name in static)
        return [getattr(node, name) for name in traced], (cls, values)

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, rest = flatten(node)
        return list(zip(map(GetAttrKey, traced), children, strict=True)), rest

    def unflatten(rest: tuple[Any, ...], children: Iterable[Any]) -> Any:
        return cls(**dict(zip([*static, *traced], [*rest[1], *children], strict=True)))

    register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
