"""Dataclasses that can be passed to compiled code. Importing this imports no JAX.

JAX compiles a function once for each shape of its arguments. So a fit's numbers are passed
as arguments, and a second fit of the same kind needs no new compilation. By default a field
of a `Tree` holds such numbers, or further trees. The functions here mark the exceptions.
"""

import threading
from dataclasses import field, fields, replace
from typing import Any, Self

from .arrays import Array

_unregistered: list[type] = []
_registering = threading.Lock()


def per_object(**options: Any) -> Any:
    """An array whose last axis runs over the objects, and so must follow their order."""
    return field(metadata={"per object": True}, **options)


def per_group(**options: Any) -> Any:
    """Arrays whose last axis runs over the groups, and so is padded along with them."""
    return field(metadata={"per group": True}, **options)


def compiled_in(**options: Any) -> Any:
    """A hashable field. Each of its values needs its own compilation."""
    return field(metadata={"role": "static"}, **options)


def host_only(**options: Any) -> Any:
    """A field that compiled code has no use for, and sees as None."""
    return field(metadata={"role": "host"}, **options)


class Tree:
    """The base of such a dataclass. JAX calls it a pytree."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _unregistered.append(cls)

    def take(self, rows: Array | slice) -> Self:
        """A copy for some of the objects, or for all of them in another order."""
        tree: Any = self
        own = (f.name for f in fields(tree) if f.metadata.get("per object"))
        taken = {n: a[..., rows] for n in own if (a := getattr(self, n)) is not None}
        return replace(tree, **taken) if taken else self


def register_trees() -> None:
    """Tell JAX of every `Tree` that has been defined so far."""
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
