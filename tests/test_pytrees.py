from dataclasses import dataclass, field

import jax

from spade_jax._compile import DROPPED, STATIC, pytree
from spade_jax.kernels.covariances.clusters import CR2, Clustered


def test_jit_never_runs_the_code_of_one_class_for_another():
    def multiplier(factor):
        return pytree(dataclass(type("Times", (), {"__annotations__": {"x": int}, "by": factor})))

    # With JAX's own registration, about one in seven of these gets another's factor.
    product = jax.jit(lambda node: node.x * node.by)
    assert [product(multiplier(factor)(1)) for factor in range(100)] == list(range(100))
    assert jax.tree.structure(CR2(0)) != jax.tree.structure(Clustered(0))


def test_fields_are_traced_static_or_dropped():
    @pytree
    @dataclass
    class Node:
        name: str = field(metadata=STATIC)
        value: int
        remark: str = field(default="", metadata=DROPPED)

    node = Node("a", 1, "lost")
    assert jax.tree.map(lambda value: value + 1, node) == Node("a", 2)
    assert [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(node)] == [".value"]
