"""Coordinates that straighten the ridge between a curve's amplitudes and its shape.

In a * x**b, with the data far from x = 1, any change in b can be made up for by a. The
posterior is then a thin, bent ridge, along which NUTS must creep. We call a parameter an
amplitude if the curve is linear in it, as in a, and otherwise a shape parameter. For any
shape, linear least squares gives the amplitudes' best values and their errors (Golub &
Pereyra 1973, SIAM J. Numer. Anal. 10, 413). We sample z, where::

    amplitudes = best(shape) + errors(shape) z

Along the ridge, the error of a shape parameter often grows with its value, as that of a
decay time does. We even that out by sampling something like its logarithm.

Neither step changes the posterior, so the least squares may be rough. They fit the curve of
the rough fit, at a few of the inputs.
"""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np

from .._model.arrays import HUGE, AnyArray, namespace
from .._model.relation.formula import Formula
from .._model.relation.traced import curve_values
from .._model.relation.variables import Affine, Variables
from .._model.trees import Tree, compiled_in
from .starts.ridge import Ridge


@dataclass(frozen=True)
class RidgeCoordinates(Tree):
    """As `Ridge`, but for the variables, which are zero at the rough fit."""

    inputs: AnyArray
    errors: AnyArray
    widths: AnyArray
    skew: AnyArray
    formula: Formula
    to_parameters: Affine
    rough: AnyArray  # (M,), the curve of the rough fit
    amplitudes: tuple[int, ...] = compiled_in()

    @classmethod
    def of(cls, ridge: Ridge, formula: Formula, variables: Variables) -> Self:
        amplitudes, inputs, errors, widths, skew = ridge
        to_parameters = variables.to_parameters
        units = np.diag(to_parameters.matrix[variables.owners])
        # A skew of exactly zero would need a formula of its own.
        own = widths / units[list(amplitudes)], np.where(skew != 0, skew * units, 1e-9)
        rough = formula(to_parameters.base[None], inputs)[0]
        return cls(inputs, errors, *own, formula, to_parameters, rough, amplitudes)

    def __call__(
        self, plain: AnyArray, z: AnyArray, clip: AnyArray
    ) -> tuple[AnyArray, ...]:
        """The variables (D,), and the log Jacobian.

        The shape parameters come from ``plain`` (D,), and the amplitudes from ``z`` (D,).
        ``clip`` is what will later keep them within their bounds, and gives them first.
        """
        variables, log_jacobian = _skewed(plain, self.skew)
        design, residuals = self._design(clip(variables)[0])
        for index in self.amplitudes:  # Gram-Schmidt, which needs no call to a library
            length = jnp.sqrt((design[0] ** 2).sum())
            axis, design = design[0] / length, design[1:]
            design -= axis * (design * axis).sum(axis=1, keepdims=True)
            residuals += axis * (z[index] - (axis * residuals).sum())
            log_jacobian -= jnp.log(length)
        # The residual of each prior is its amplitude over its width.
        amplitudes = residuals[len(self.rough) :] * self.widths
        found = dict(zip(self.amplitudes, amplitudes, strict=True))
        return jnp.stack(
            [found.get(i, own) for i, own in enumerate(variables)]
        ), log_jacobian

    def _design(self, variables: AnyArray) -> tuple[AnyArray, AnyArray]:
        """For this shape: the design (L, M + L), and the residuals of the rough amplitudes.

        Both are in sigmas, and their last L entries are the priors'.
        """
        count = len(self.amplitudes)
        steps = np.eye(len(variables))[list(self.amplitudes)]
        trials = variables * (1 - steps.sum(axis=0)) + np.pad(steps, [(0, 1), (0, 0)])
        parameters = self.to_parameters(trials).T[..., None]
        curves = curve_values(self.formula, list(parameters), list(self.inputs))
        sigmas = (curves - self.rough) / self.errors
        sigmas = jnp.where(abs(sigmas) < HUGE, sigmas, 0.0)
        design = jnp.hstack([sigmas[:-1] - sigmas[-1], np.eye(count) / self.widths])
        return design, jnp.append(sigmas[-1], np.zeros(count))


def _skewed(values: AnyArray, skew: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Stretch one side exponentially, and shrink the other to its logarithm.

    The second result is the log Jacobian.
    """
    xp, t = namespace(values), skew * values
    above, below = xp.where(t >= 0, t, 0.0), xp.log1p(xp.where(t >= 0, 0.0, -t))
    return (xp.expm1(above) - below) / skew, (above - below).sum()
