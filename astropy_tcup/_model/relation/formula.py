"""A model written out as elementwise steps, which run in NumPy or in JAX."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from ..arrays import AnyArray, Array, namespace
from ..trees import Tree, compiled_in

#: An operation and the earlier steps that it takes, or a source and its index.
Step = tuple[str, tuple[int, ...]]
SOURCES = ("parameter", "input", "constant")
MISMATCH = "the traced model does not give the model's own values"

_COMPARISONS = ("less", "less_equal", "greater", "greater_equal")
_STAIRS = (
    "floor",
    "ceil",
    "rint",
    "trunc",
    "sign",
    "remainder",
    "floor_divide",
    "heaviside",
)
_SPECIAL = ("erf", "erfc", "expit", "gammaln", "log_ndtr", "ndtr", "voigt_profile")
#: By their names in NumPy and in scipy.special.
OPERATIONS = frozenset(
    (
        *("add", "subtract", "multiply", "divide", "negative", "positive", "reciprocal"),
        *("power", "float_power", "square", "sqrt", "cbrt", "hypot", "absolute", "fabs"),
        *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "logaddexp"),
        *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2"),
        *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
        *("deg2rad", "rad2deg", "radians", "degrees"),
        *("maximum", "minimum", "fmax", "fmin", "where", "equal", "not_equal"),
        *("logical_and", "logical_or", "logical_not", "logical_xor", "isfinite", "isnan"),
        *_COMPARISONS,
        *_STAIRS,
        *_SPECIAL,
    )
)


class UntraceableError(TypeError):
    """There is no formula to be trusted. The message is the reason, as a clause."""


def operation(name: str, xp: ModuleType) -> Any:
    """A function of floats. A truth value is 0 or 1."""
    if name not in _SPECIAL:
        function = getattr(xp, name)
    elif xp is np:
        function = getattr(import_module("scipy.special"), name)
    elif name == "voigt_profile":
        function = import_module(".voigt", __package__).voigt_profile
    else:
        function = getattr(import_module("jax.scipy.special"), name)
    return lambda *arguments: xp.asarray(function(*arguments), float)


@dataclass(frozen=True)
class Formula(Tree):
    """It is a `Function` too. Its numbers are not compiled in, so only its form counts."""

    constants: AnyArray  # fixed parameters, unit factors, and those in the model's code
    steps: tuple[Step, ...] = compiled_in()
    result: int = compiled_in()
    ties: tuple[tuple[int, int], ...] = compiled_in()  # a parameter, and its step

    pointwise = True

    def run(
        self, parameters: Sequence[AnyArray], inputs: Sequence[AnyArray]
    ) -> list[AnyArray]:
        """The value of every step. The arguments broadcast together."""
        sources = dict(zip(SOURCES, (parameters, inputs, self.constants), strict=True))
        xp, values = namespace(*parameters), []
        with np.errstate(all="ignore"):
            for name, at in self.steps:
                if name in sources:
                    values.append(sources[name][at[0]])
                else:
                    values.append(operation(name, xp)(*(values[i] for i in at)))
        return values

    def __call__(self, parameters: Array, inputs: Array) -> Array:
        values = self.run(list(parameters.T[..., None]), list(inputs))[self.result]
        return np.broadcast_to(values, (len(parameters), inputs.shape[-1]))

    def with_ties(self, parameters: list[AnyArray]) -> list[AnyArray]:
        """The P parameters, with the tied ones filled in."""
        if not self.ties:
            return parameters
        values = self.run(
            parameters, [1.0] * sum(name == "input" for name, _ in self.steps)
        )
        tied = {index: values[step] for index, step in self.ties}
        return [tied.get(index, own) for index, own in enumerate(parameters)]

    def tie(self, parameters: Array) -> Array:
        return np.transpose(np.broadcast_arrays(*self.with_ties(list(parameters.T))))

    def varying(self, with_inputs: bool = False) -> list[bool]:
        """Whether each step depends on a free parameter, or perhaps on an input."""
        flags: list[bool] = []
        for name, at in self.steps:
            own = name not in SOURCES and any(flags[index] for index in at)
            flags.append(own or name == "parameter" or (with_inputs and name == "input"))
        return flags

    def has_steps(self, parameters: Array, inputs: Array) -> bool:
        """Whether a parameter moves a jump in the curve, which a gradient cannot see.

        Each condition is followed to where it turns, between the inputs (K, N). If the
        curve is the same on both sides, that is only a kink.
        """
        values, own = self.run(list(parameters), list(inputs)), list(parameters)
        height = np.abs(np.nan_to_num(values[self.result])).max()
        for index, ((name, _), varies) in enumerate(
            zip(self.steps, self.varying(), strict=True)
        ):
            if varies and name in _STAIRS:
                return True
            if not (varies and name in _COMPARISONS):
                continue
            truth = np.broadcast_to(values[index], inputs.shape[1:])
            if not np.ptp(truth):
                return True  # it turns somewhere else, where we cannot look
            ends = inputs[:, [truth.argmin(), truth.argmax()]]
            for _ in range(40):
                middle = ends.mean(axis=1)
                ends[:, int(self.run(own, list(middle))[index])] = middle
            if not np.ptp(self(parameters[None], ends)) <= 1e-6 * height:
                return True
        return False
