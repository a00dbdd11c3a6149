"""Models that astropy lacks."""

import operator
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from astropy.modeling.core import FittableModel
from astropy.modeling.parameters import Parameter
from astropy.units import UnitBase

__all__ = ["BrokenLine1D", "Hyperplane"]


class _AnySize(FittableModel):
    """A model whose parameters depend on an argument, and so belong to the instance."""

    n_outputs = 1
    _param_names: tuple[str, ...] = ()

    def _declare(self, defaults: dict[str, float]) -> None:
        for name, default in defaults.items():
            self.__dict__[name] = Parameter(name, default=default)
            self.__dict__[name].model = self
        self._param_names = tuple(defaults)

    @property
    def param_names(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""
        return self._param_names

    @property
    def return_units(self) -> None:
        """The parameters decide it. astropy would read an annotation as a unit."""
        return None


def _count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")
    return int(value)


class Hyperplane(_AnySize):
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

    linear = True
    col_fit_deriv = True

    def __init__(self, n_inputs: int, *values: Any, **kwargs: Any) -> None:
        slopes = {f"slope_{index}": 1.0 for index in range(_count("n_inputs", n_inputs))}
        self._declare(slopes | {"intercept": 0.0})
        super().__init__(*values, **kwargs)
        self.inputs = tuple(f"x{index}" for index in range(n_inputs))
        self.outputs = ("y",)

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


class BrokenLine1D(_AnySize):
    """A continuous line whose slope changes at each of some knots.

    Parameters
    ----------
    n_knots : int
        The number of knots, which is one less than the number of segments.
    *values, **kwargs
        The parameters ``slope_0``, ``slope_1``, ..., ``knot_0``, ``knot_1``, ...,
        ``height``, in that order or by name, and what every astropy model takes
        (``fixed``, ``bounds``, ``name``). ``slope_0`` applies below ``knot_0``, and
        ``height`` is the value at ``knot_0``.

    Notes
    -----
    The knots must rise. `TcupFitter` and `NcupFitter` keep them so, and need no guess; see
    :doc:`/broken`. If another fitter swaps two, the model takes them in rising order.

    Examples
    --------
    >>> from astropy_tcup import BrokenLine1D
    >>> line = BrokenLine1D(1, slope_0=0, slope_1=-2, knot_0=1, height=5)
    >>> line([0, 1, 2])
    array([5., 5., 3.])
    """

    n_inputs = 1

    def __init__(self, n_knots: int, *values: Any, **kwargs: Any) -> None:
        knots = [f"knot_{index}" for index in range(_count("n_knots", n_knots))]
        slopes = {f"slope_{index}": 1.0 for index in range(n_knots + 1)}
        self._declare(slopes | dict.fromkeys([*knots, "height"], 0.0))
        given = dict(zip(self.param_names, values, strict=False)) | kwargs
        filled = _rising([given.get(name) for name in knots])
        unset = {k: a for k, a in zip(knots, filled, strict=True) if k not in given}
        super().__init__(*values, **kwargs, **unset)

    @property
    def n_knots(self) -> int:
        """The number of knots."""
        return len(self._param_names) // 2 - 1

    @staticmethod
    def evaluate(x: Any, *parameters: Any) -> Any:
        """The output, from the input and then the parameters."""
        count = len(parameters) // 2
        slopes, knots, y = parameters[:count], list(parameters[count:-1]), parameters[-1]
        for j, k in combinations(range(len(knots)), 2):  # sort them
            knots[j], knots[k] = (
                np.minimum(knots[j], knots[k]),
                np.maximum(knots[j], knots[k]),
            )
        y = y + slopes[0] * (np.minimum(x, knots[0]) - knots[0])
        for slope, (start, end) in zip(slopes[1:], pairwise(knots), strict=False):
            y = y + slope * (np.minimum(np.maximum(x, start), end) - start)
        return y + slopes[-1] * (np.maximum(x, knots[-1]) - knots[-1])

    @property
    def input_units(self) -> dict[str, UnitBase] | None:
        """The unit of the input, if the knots have one."""
        unit = self.knot_0.input_unit
        return None if unit is None else {self.inputs[0]: unit}

    def _parameter_units_for_data_units(
        self, inputs_unit: dict[str, UnitBase], outputs_unit: dict[str, UnitBase]
    ) -> dict[str, UnitBase]:
        x, y = inputs_unit[self.inputs[0]], outputs_unit[self.outputs[0]]
        units = [y / x] * (self.n_knots + 1) + [x] * self.n_knots + [y]
        return dict(zip(self.param_names, units, strict=True))

    def __repr__(self) -> str:
        return str(self._format_repr([self.n_knots]))


def _rising(knots: list[Any]) -> list[Any]:
    """With a value for any knot that is None, in order with those that were given."""
    given = {index: knot for index, knot in enumerate(knots) if knot is not None} or {
        0: 0.0
    }
    for (i, before), (j, after) in pairwise(given.items()):
        if np.any(after < before):
            raise ValueError(
                f"The knots must rise, but knot_{i} is {before} and knot_{j} is {after}."
            )

    def value(index: int) -> Any:
        i = max((i for i in given if i <= index), default=min(given))
        j = min((j for j in given if j >= index), default=max(given))
        step = (given[j] - given[i]) / (j - i) if j > i else getattr(given[i], "unit", 1)
        return given[i] + (index - i) * step

    return [given[index] if index in given else value(index) for index in range(len(knots))]
