"""Dataclasses that can be passed to compiled code. Importing this imports no JAX."""

import threading
from dataclasses import field, fields
from typing import Any

__all__ = ["Tree", "compiled_in", "host_only", "register_trees"]

_unregistered: list[type] = []
_registering = threading.Lock()


def compiled_in(**options: Any) -> Any:
    """A hashable field. Each of its values needs its own compilation."""
    return field(metadata={"role": "static"}, **options)


def host_only(**options: Any) -> Any:
    """A field that compiled code has no use for, and sees as None."""
    return field(metadata={"role": "host"}, **options)


class Tree:
    """The base of a dataclass whose other fields hold arrays, or more trees."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _unregistered.append(cls)


def register_trees() -> None:
    """Make every `Tree` so far defined a JAX pytree."""
    with _registering:
        for kind in [k for k in _unregistered if hasattr(k, "__dataclass_fields__")]:
            _register(kind)
            _unregistered.remove(kind)


def _register(kind: Any) -> None:
    from jax.tree_util import register_pytree_node

    arrays, static, host = (
        [f.name for f in fields(kind) if f.metadata.get("role") == role]
        for role in (None, "static", "host")
    )

    def flatten(tree: Any) -> tuple[Any, ...]:
        return [getattr(tree, n) for n in arrays], tuple(getattr(tree, n) for n in static)

    def unflatten(constants: Any, children: Any) -> Any:
        tree = object.__new__(kind)
        vars(tree).update(zip(arrays + static, (*children, *constants), strict=True))
        vars(tree).update(dict.fromkeys(host))
        return tree

    register_pytree_node(kind, flatten, unflatten)
