"""A relation that the user wrote in JAX, as an ingredient of the likelihood."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import AnyArray, Array
from ..data import Data, Scaling
from ..measurement.components import Components, Linearisation
from .curve import linearise


class JaxFunction:
    """The function takes and gives the data's units, and sees every row that was given."""

    def __init__(
        self, function: Callable[..., Any], data: Data, scaling: Scaling, used: Array
    ) -> None:
        self._function, self._inputs, self._scaling = function, data.inputs, scaling
        self._noisy, self._rows = tuple(data.noisy_inputs.tolist()), np.flatnonzero(used)
        # A dropped row borrows the inputs of the row before it.
        self._stand_ins = np.maximum(used.cumsum() - 1, 0)

    @cached_property
    def curved(self) -> bool:
        """Whether it is anything but linear in the noisy inputs.

        JAX can transpose a function only if every step of it is linear, apart from
        constants that are added. A curve that we took for a line would be wrong, but a line
        that we take for a curve is only slow.
        """
        noisy = [jnp.asarray(self._inputs[axis, None]) for axis in self._noisy]
        try:  # any other error here is the user's own to see
            values = jax.eval_shape(self._at, *noisy)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "relation must be a function that JAX can trace. Use jax.numpy in place of "
                "NumPy or an astropy model, and jax.numpy.where in place of an if."
            ) from error

        try:
            jax.eval_shape(jax.linear_transpose(self._at, *noisy), values)
        except Exception:
            return bool(noisy)
        return False

    def linearise(self, components: Components) -> Linearisation:
        centre, spread = self._scaling.centre, self._scaling.spread

        def evaluate(inputs: list[AnyArray]) -> jax.Array:
            noisy = [inputs[axis] * spread[axis] + centre[axis] for axis in self._noisy]
            values = self._where_defined(*noisy) if self.curved else self._at(*noisy)
            return (values - centre[-1]) / spread[-1] + 0 * inputs[0]

        return linearise(evaluate, components, self._noisy)

    def _at(self, *noisy: AnyArray) -> jax.Array:
        """Its values at these noisy inputs, and at the measured values of the others."""
        given = dict(zip(self._noisy, noisy, strict=True))
        inputs = jnp.broadcast_arrays(
            *(given.get(k, row) for k, row in enumerate(self._inputs))
        )
        if dropped := len(self._stand_ins) > len(self._rows):
            inputs = [own[..., self._stand_ins] for own in inputs]
        values, shape = self._function(*inputs), inputs[0].shape
        if hasattr(values, "unit"):
            raise TypeError("relation must return bare numbers in the output's unit.")
        if jnp.shape(values) not in (shape, shape[-1:], ()):
            raise ValueError(
                f"relation gave the shape {jnp.shape(values)} for inputs of shape "
                f"{shape}. It must work element by element, with {shape[-1]} objects on "
                "the last axis."
            )
        values = jnp.broadcast_to(jnp.asarray(values, float), shape)
        return values[..., self._rows] if dropped else values

    def _where_defined(self, noisy: AnyArray) -> jax.Array:
        """NaN elsewhere. One NaN within the function would spoil the whole of its gradient.

        So a point that is outside its domain, such as a negative x in a power law, is moved
        onto one of the same object's that is inside.
        """
        defined = jnp.isfinite(jax.lax.stop_gradient(self._at(noisy)))
        flat = (-1, noisy.shape[-1])
        safe = jnp.take_along_axis(
            noisy.reshape(flat), defined.reshape(flat).argmax(0)[None], 0
        )
        return jnp.where(defined, self._at(jnp.where(defined, noisy, safe)), jnp.nan)
