"""How asdf-astropy is to write a `BrokenLine1D`. Importing this needs that package."""

from typing import Any

from asdf_astropy.converters.transform.core import (
    TransformConverterBase,
    parameter_to_value,
)

from ..._inputs.model.astropy_internals import set_parameter
from ...models import BrokenLine1D


class BrokenLineConverter(TransformConverterBase):
    """Its parent sees to the name, the constraints and all else that any model has."""

    tags = types = ()

    def to_yaml_tree_transform(self, model: Any, tag: str, ctx: Any) -> dict[str, Any]:
        values = [parameter_to_value(getattr(model, name)) for name in model.param_names]
        return {"n_knots": model.n_knots, "parameters": values}

    def from_yaml_tree_transform(self, node: Any, tag: str, ctx: Any) -> BrokenLine1D:
        # Another fitter may have swapped two knots, which the constructor would refuse.
        model = BrokenLine1D(node["n_knots"])
        for name, value in zip(model.param_names, node["parameters"], strict=True):
            set_parameter(
                model, name, getattr(value, "value", value), getattr(value, "unit", None)
            )
        return model
