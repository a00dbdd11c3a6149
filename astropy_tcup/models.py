"""Models that astropy lacks."""

import operator
from typing import Any

import numpy as np
from astropy.modeling.core import FittableModel
from astropy.modeling.parameters import Parameter
from astropy.units import UnitBase

__all__ = ["Hyperplane"]


class Hyperplane(FittableModel):
    """A plane in any number of inputs: ``intercept + slope_0 * x0 + slope_1 * x1 ...``.

    Parameters
    ----------
    n_inputs : int
        The number of inputs. They are named ``x0``, ``x1`` and so on, and the output
        is ``y``.
    *values, **kwargs
        The parameters ``slope_0``, ``slope_1``, ..., ``intercept``, in that order or
        by name, and what every astropy model takes (``fixed``, ``bounds``, ``name``).

    Examples
    --------
    >>> from astropy_tcup import Hyperplane
    >>> plane = Hyperplane(3, slope_2=10, intercept=0.5)
    >>> plane(1, 2, 3)
    33.5
    """

    n_outputs = 1
    linear = True
    col_fit_deriv = True
    _param_names: tuple[str, ...] = ()

    def __init__(self, n_inputs: int, *values: Any, **kwargs: Any) -> None:
        if isinstance(n_inputs, bool) or not isinstance(n_inputs, int | np.integer):
            raise TypeError(f"n_inputs must be an integer, not {n_inputs!r}.")
        if n_inputs < 1:
            raise ValueError(f"n_inputs must be at least 1, not {n_inputs}.")
        slopes = [f"slope_{index}" for index in range(operator.index(n_inputs))]
        # The parameters depend on n_inputs, so they belong to the instance.
        for name in (*slopes, "intercept"):
            self.__dict__[name] = Parameter(name, default=float(name != "intercept"))
            self.__dict__[name].model = self
        self._param_names = (*slopes, "intercept")
        super().__init__(*values, **kwargs)
        self.inputs = tuple(f"x{index}" for index in range(n_inputs))
        self.outputs = ("y",)

    @property
    def param_names(self) -> tuple[str, ...]:
        """The slopes' names, then ``"intercept"``."""
        return self._param_names

    @property
    def n_inputs(self) -> int:
        """The number of inputs."""
        return len(self._param_names) - 1

    def evaluate(self, *arguments: Any) -> Any:
        """The output, from the inputs and then the parameters."""
        inputs, slopes = arguments[: self.n_inputs], arguments[self.n_inputs : -1]
        return sum(map(operator.mul, slopes, inputs), start=arguments[-1])

    def fit_deriv(self, *arguments: Any) -> list[Any]:
        """The derivative by each parameter, for astropy's own fitters."""
        return [*arguments[: self.n_inputs], np.ones_like(arguments[0])]

    @property
    def return_units(self) -> None:
        """The parameters decide it. astropy would read an annotation as a unit."""
        return None

    @property
    def input_units(self) -> dict[str, UnitBase] | None:
        """The unit of each input, if the parameters have units."""
        *slopes, intercept = (getattr(self, name).unit for name in self.param_names)
        if intercept is None or any(slope is None for slope in slopes):
            return None
        return {x: intercept / s for x, s in zip(self.inputs, slopes, strict=True)}

    def _parameter_units_for_data_units(
        self, inputs_unit: dict[str, UnitBase], outputs_unit: dict[str, UnitBase]
    ) -> dict[str, UnitBase]:
        output = outputs_unit[self.outputs[0]]
        units = [*(output / inputs_unit[name] for name in self.inputs), output]
        return dict(zip(self.param_names, units, strict=True))

    def __repr__(self) -> str:
        return str(self._format_repr([self.n_inputs]))
