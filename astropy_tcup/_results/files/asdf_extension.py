"""Let plain asdf write a broken line, and keep the data's units on any fitted model.

asdf imports this file, as an entry point, for all of its users.

asdf-astropy writes a model by its class, and of what an instance adds it keeps only the
equivalencies. So the adapter goes in as a further field of an equivalency that applies
to no input. Without this package, the model is read as if it had no adapter.
"""

from collections.abc import Iterator
from typing import Any

from asdf.extension import Converter, Extension
from asdf.tagged import tag_object
from astropy.units import Equivalency

_TAGS = ("asdf://astropy-tcup/tags/unit_adapter-1.0.0",)


class _EquivalenciesConverter(Converter):
    tags = ()
    types = ("astropy_tcup._inputs.model.adapter.Equivalencies",)

    def select_tag(self, obj: Any, tags: Any, ctx: Any) -> None:
        return None

    def to_yaml_tree(self, obj: Any, tag: Any, ctx: Any) -> dict[str, Any]:
        known = ctx.extension_manager.get_converter_for_type(Equivalency).tags[0]
        idle = {"name": "logarithmic", "kwargs_names": [], "kwargs_values": []}
        carrier = tag_object(known, [{**idle, "adapter": obj.adapter}])
        return {**{k: v for k, v in obj.items() if v}, "astropy_tcup": carrier}

    def from_yaml_tree(self, node: Any, tag: Any, ctx: Any) -> Any:
        return node


class _AdapterConverter(Converter):
    tags = _TAGS
    types = ("astropy_tcup._inputs.model.adapter.UnitAdapter",)

    def to_yaml_tree(self, obj: Any, tag: str, ctx: Any) -> dict[str, Any]:
        from .units import encode_adapter

        return {"model": obj.model, **encode_adapter(obj)}

    def from_yaml_tree(self, node: Any, tag: str, ctx: Any) -> Iterator[Any]:
        from .units import decode_adapter

        # The model holds the adapter, so it exists only after the adapter does.
        adapter = decode_adapter(None, node)
        yield adapter
        adapter.model = node["model"]
        adapter.install()


class _BrokenLineConverter(Converter):
    """It imports astropy's modelling only when there is such a model."""

    tags = ("asdf://astropy-tcup/tags/broken_line-1.0.0",)
    types = ("astropy_tcup.models.BrokenLine1D",)

    def to_yaml_tree(self, obj: Any, tag: str, ctx: Any) -> Any:
        from .broken_line import BrokenLineConverter

        return BrokenLineConverter().to_yaml_tree(obj, tag, ctx)

    def from_yaml_tree(self, node: Any, tag: str, ctx: Any) -> Any:
        from .broken_line import BrokenLineConverter

        return BrokenLineConverter().from_yaml_tree(node, tag, ctx)


class _BrokenLineExtension(Extension):
    extension_uri = "asdf://astropy-tcup/extensions/broken_line-1.0.0"
    converters = (_BrokenLineConverter(),)
    tags = _BrokenLineConverter.tags


class _Extension(Extension):
    extension_uri = "asdf://astropy-tcup/extensions/models-1.0.0"
    converters = (_EquivalenciesConverter(), _AdapterConverter())
    tags = _TAGS


def get_extensions() -> list[Extension]:
    """The entry point."""
    return [_Extension(), _BrokenLineExtension()]
