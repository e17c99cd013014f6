"""The base of every class that passes through ``jit`` as an argument."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
from flax import serialization, struct


class Pytree(struct.PyTreeNode):
    """Flax's ``PyTreeNode``, but two subclasses never share a compiled program.

    JAX 0.10 holds registered dataclasses with like fields to have the same structure, whatever their classes. Now and
    then ``jit`` would run one planner's or method's program for another. Nodes registered as here do not suffer that.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super(struct.PyTreeNode, cls).__init_subclass__()  # a mixin's, but not Flax's, which would register the class
        fields = dataclasses.fields(dataclasses.dataclass(**{"frozen": True} | options)(cls))
        traced = [each.name for each in fields if each.metadata.get("pytree_node", True)]
        fixed = [each.name for each in fields if each.name not in traced]

        def children(node: Pytree) -> dict[str, Any]:
            return {name: getattr(node, name) for name in traced}

        def flatten(node: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(node, name) for name in traced], tuple(getattr(node, name) for name in fixed)

        def flatten_with_keys(node: Pytree) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            values, settings = flatten(node)
            return list(zip(map(jax.tree_util.GetAttrKey, traced), values)), settings

        def unflatten(settings: tuple[Any, ...], values: Any) -> Pytree:
            return cls(**dict(zip(fixed, settings)), **dict(zip(traced, values)))

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        serialization.register_serialization_state(
            cls,
            lambda node: serialization.to_state_dict(children(node)),
            lambda node, state: node.replace(**serialization.from_state_dict(children(node), state)),
        )
        cls._flax_dataclass = True  # type: ignore[attr-defined]  # so that `struct.dataclass` leaves it as it is
