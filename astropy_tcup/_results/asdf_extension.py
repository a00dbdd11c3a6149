"""Let a fitted model keep the data's units when it is written with plain asdf.

asdf imports this file, as an entry point, for all of its users.
"""

from collections.abc import Iterator
from typing import Any

from asdf.extension import Converter, Extension

__all__ = ["get_extensions"]

_TAGS = ("asdf://astropy-tcup/tags/unit_adapter-1.0.0",)


class _AdapterConverter(Converter):
    tags = _TAGS
    types = ("astropy_tcup._inputs.model.adapter.UnitAdapter",)

    def to_yaml_tree(self, obj: Any, tag: str, ctx: Any) -> dict[str, Any]:
        from .file_units import encode_adapter

        return {"model": obj.model, **encode_adapter(obj)}

    def from_yaml_tree(self, node: Any, tag: str, ctx: Any) -> Iterator[Any]:
        from .file_units import decode_adapter

        # The model holds the adapter, so it exists only after the adapter does.
        adapter = decode_adapter(None, node)
        yield adapter
        adapter.model = node["model"]
        adapter.install()


class _Extension(Extension):
    extension_uri = "asdf://astropy-tcup/extensions/models-1.0.0"
    converters = (_AdapterConverter(),)
    tags = _TAGS


def get_extensions() -> list[Extension]:
    """The entry point."""
    return [_Extension()]
