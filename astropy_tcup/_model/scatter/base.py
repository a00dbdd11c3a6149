"""The shape of the intrinsic scatter. Every kind is a mixture of normals about zero."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from ..arrays import AnyArray, Array, log_normal
from ..data import Scaling
from ..measurement.segments import Segment
from ..part import Part, Values
from ..trees import Tree


def log_normal_term(residual: AnyArray, variance: AnyArray, censored: bool) -> AnyArray:
    """The log density at the residual, or if censored the log probability below it."""
    if censored:
        return log_ndtr(residual / jnp.sqrt(variance))
    return log_normal(residual, variance)


class Shape(Tree, ABC):
    """A distribution whose central 68.27 % lies within 1 of zero.

    It is an ingredient of the likelihood, so each of its fields is (N,) or (1,).
    """

    @property
    def scale(self) -> AnyArray:
        """Its own sigma. An object is an outlier if it is more than three of these away."""
        return 1.0

    @abstractmethod
    def log_likelihood(
        self, residual: AnyArray, variance: AnyArray, width: AnyArray, censored: bool
    ) -> AnyArray:
        """As `log_normal_term`, with this scatter added at the given width."""

    @abstractmethod
    def log_segment_likelihood(
        self, residual: AnyArray, variance: AnyArray, width: AnyArray, segment: Segment
    ) -> AnyArray:
        """The same for a detection whose true input is on a broken line's segment."""

    @abstractmethod
    def log_vector_likelihood(self, residuals: Any) -> AnyArray:
        """The same for the `VectorResiduals` of several outputs."""

    @abstractmethod
    def mixture(
        self, residual: Array, variance: Array, tail: bool, size: int = 1
    ) -> tuple[Array, Array]:
        """The log weights and variances of normals that sum to it, on a new first axis.

        They need to be accurate only for these residuals, with these variances of their
        own. ``tail`` asks for the distribution function as well as the density, and
        ``size`` is the number of outputs that share the normal.
        """

    @abstractmethod
    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Random offsets. The fields broadcast to ``size``."""

    @abstractmethod
    def draw_widths(self, size: tuple[int, ...], rng: np.random.Generator) -> Array:
        """The standard deviations of normals that are drawn from its mixture."""


class Scatter(Part, ABC):
    """The part that samples the parameters of a `Shape`. Its `start` gives them all."""

    label: ClassVar[str]  # for a fit with this scatter
    #: With heavy tails, rough fits are robust, and a remote component cannot matter.
    heavy_tailed: ClassVar[bool] = False

    @abstractmethod
    def shape(self, values: Values) -> Shape:
        """For one draw, or for many on a leading axis."""

    def fill(self, ingredients: Any, values: Values, scaling: Scaling) -> Any:
        return ingredients._replace(scatter=self.shape(values))
