"""A relation that the user wrote in JAX, as an ingredient of the likelihood."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import AnyArray, Array
from ..data import Data, Scaling
from ..measurement.components import Components, Linearisation
from .curve import linearise

_PROBES = 2000  # the fewest places at which a function's values are tested


def check_covariates(name: str, values: Any) -> None:
    """Refuse a NaN that was combined with a parameter before we could take it out.

    We can see it only while JAX is not compiling, as when NumPyro looks for a first point.
    """
    with suppress(jax.errors.TracerBoolConversionError):
        if isinstance(values, jax.core.Tracer) and jnp.isnan(values).any():
            raise ValueError(
                f"{name} uses an array that is NaN for some objects and that depends on "
                "the parameters, so the gradient is NaN even if those rows are masked. "
                "Fill in the covariate's gaps first, as with np.nan_to_num."
            )


def _stand_in_parameters(constants: list[Any], rng: np.random.Generator) -> Iterator[Any]:
    """A sampler's parameters have no values yet, so we give them random ones.

    Then we shrink all but each in turn, so that no large term can hide a small one's jump.
    """
    unknown = {k: a for k, a in enumerate(constants) if isinstance(a, jax.core.Tracer)}
    for kept in (unknown, *([place] for place in unknown)):
        own = list(constants)
        for place, tracer in unknown.items():
            values = rng.uniform(0.5, 1.5, tracer.shape) * (1 if place in kept else 1e-20)
            own[place] = np.asarray(values, tracer.dtype)
        yield own


class JaxFunction:
    """The function takes and gives the data's units, and sees every row that was given."""

    def __init__(
        self, function: Callable[..., Any], data: Data, scaling: Scaling, used: Array
    ) -> None:
        self._function, self._inputs, self._scaling = function, data.inputs, scaling
        self._noisy, self._rows = tuple(data.noisy_inputs.tolist()), np.flatnonzero(used)
        self._dropped = np.flatnonzero(~used)
        # A dropped row borrows the inputs of the row before it.
        self._stand_ins = np.maximum(used.cumsum() - 1, 0)

    @cached_property
    def curved(self) -> bool:
        """Whether it is anything but linear in the noisy inputs.

        A curve that we took for a line would be wrong, but a line that we take for a curve
        is only slow. So it must pass two tests. JAX can transpose a function only if every
        step that has a derivative is linear. A jump has none, so we also look at values.
        """
        noisy = [jnp.asarray(self._inputs[axis, None]) for axis in self._noisy]
        try:  # any other error here is the user's own to see
            values = jax.eval_shape(self._at, *noisy)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "relation must be a function that JAX can trace. Use jax.numpy in place of "
                "NumPy or an astropy model, and jax.numpy.where in place of an if."
            ) from error
        if not noisy or not self._has_linear_values():
            return bool(noisy)
        try:
            jax.eval_shape(jax.linear_transpose(self._at, *noisy), values)
        except Exception:
            return True
        return False

    @np.errstate(all="ignore")
    def _has_linear_values(self) -> bool:
        """Between each object's inputs and others, at all distances from them."""
        rng, measured = np.random.default_rng(0), self._inputs[list(self._noisy), None]
        shape = len(measured), 4 + _PROBES // measured.shape[-1], measured.shape[-1]
        sizes = np.where(rng.random(shape) < 1 / 2, 0, rng.uniform(0, 8, shape))
        spread = self._scaling.spread[list(self._noisy), None, None]
        steps, even = spread * 10**sizes * rng.normal(size=shape), np.arange(shape[-1]) % 2
        places = [measured + share * steps for share in (0, 1 / 3, 1, even)]
        program, linear = jax.make_jaxpr(self._at)(*steps), True
        for constants in _stand_in_parameters(program.consts, rng):
            with jax.ensure_compile_time_eval():
                each = [jax.core.eval_jaxpr(program.jaxpr, constants, *a) for a in places]
            start, middle, end, mixed = np.array(each)[:, 0]
            rounding = 1e-9 * (np.abs(start) + np.abs(end))
            rounding += 1e-6 * np.percentile(np.abs(end - start), 25)
            if (np.abs(mixed - np.where(even, end, start)) > rounding).any():
                raise ValueError(
                    "relation must work element by element, but its value for one object "
                    "depends on the inputs of others. If it takes their mean or their "
                    "range, work that out beforehand."
                )
            linear &= bool((np.abs(3 * middle - 2 * start - end) <= rounding).all())
        return linear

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
        function = self._function
        if dropped := self._dropped.size:
            inputs = [own[..., self._stand_ins] for own in inputs]
            function = self._without_blanks
        values, shape = function(*inputs), inputs[0].shape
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

    def _without_blanks(self, *inputs: AnyArray) -> Any:
        """A NaN in a dropped row of a covariate would spoil the whole gradient.

        So in any array that the function reads, such a row borrows another's value.
        """
        program = jax.make_jaxpr(self._function)(*inputs)
        constants, rows = list(program.consts), self._rows[self._stand_ins]
        for place, own in enumerate(constants):
            if np.shape(own)[-1:] == rows.shape:
                check_covariates("relation", own[..., self._dropped])
                constants[place] = jnp.where(jnp.isfinite(own), own, own[..., rows])
        return jax.core.eval_jaxpr(program.jaxpr, constants, *inputs)[0]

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
