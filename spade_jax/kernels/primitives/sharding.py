"""What the kernels need in order to take arrays that are sharded over several devices."""

from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")


def is_sharded(*arrays: Any) -> bool:
    """Whether the type of any array names a mesh, as it does under ``shard_map`` too."""
    return bool(_meshes(arrays))


def sharded_like(tree: Tree, *arrays: Any) -> Tree:
    """The same values, on the mesh of ``arrays`` and varying over it as they do.

    JAX refuses a loop whose state starts as a constant and then depends on sharded data.
    """
    if not is_sharded(*arrays):
        return tree
    with jax.sharding.use_abstract_mesh(_meshes(arrays)[0]):
        zero = _zero(*arrays)
    return jax.tree.map(lambda leaf: leaf + zero.astype(jnp.result_type(leaf)), tree)


def gathered(array: jax.Array) -> jax.Array:
    """The whole of one problem's array on each device. JAX will not sum over a sharded axis."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    # Outside jit, only the array itself knows its devices.
    known: Any = sharding if isinstance(array, jax.core.Tracer) else array.sharding
    return jax.sharding.reshard(array, known.update(spec=jax.P()))


def _meshes(arrays: tuple[Any, ...]) -> list[Any]:
    return [mesh for array in arrays if not (mesh := jax.typeof(array).sharding.mesh).empty]


# Outside the caller's jit, the unused arguments are all that tells JAX of the devices.
@partial(jax.jit, keep_unused=True)
def _zero(*arrays: Any) -> Any:
    return sum(jnp.zeros_like(array, jnp.int32).sum() for array in arrays)
