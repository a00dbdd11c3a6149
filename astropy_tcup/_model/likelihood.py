"""The likelihood of each object, with its true values integrated out.

Given its measurement, an object's true inputs are a weighted sum of a few Gaussians, which
we call its components. The relation is straight within each. So for component c, the
measured output misses the relation by a normal amount, plus the intrinsic scatter::

    p(measured y | measured x) = sum_c  weight_c  p(residual_c | variance_c, sigma_68, nu)

Here p is the scatter convolved with a normal of that variance, which holds the errors on
every axis. For a censored object, the distribution function replaces the density.

A broken line is straight on each of its segments, so each component has a term for each.

With several outputs, the residual is a vector and its variance is a matrix. The steps are
the same, and are in multivariate/residuals.py. Those here are their 1 x 1 case.

Every ingredient may differ from object to object. So an option needs no likelihood of its
own: it only fills in some of the `Ingredients`. Everything here is in scaled units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .arrays import AnyArray, log_sum, namespace
from .measurement.components import Components, Linearisation
from .measurement.outputs import LEAST_DIFFERENCE, OutputComponents
from .measurement.segments import Segment, by_segment
from .measurement.vectors import OutputVectors
from .population.gaussians import Mixture, condition

_MAX_LOG_FACTOR = 60.0  # of a varying scatter, beyond which its square could overflow


class Ingredients(NamedTuple):
    """What the model says of N objects, for one set of values of its parameters.

    The last axis of every array runs over the objects. It has a length of 1 if they all
    have the same value. An ingredient that a fit does not use is None.
    """

    relation: Any  # it can ``linearise`` itself about some components
    sigma_68: AnyArray = None  # (N,), the width of the intrinsic scatter
    scatter: Any = None  # the shape of that scatter: normal, or Student's t
    population: Mixture | None = None  # of the true inputs, if it is not yet applied
    error_trend: Any = None  # the shift and factor (K, N) that it has from the error bars
    sigma_slopes: AnyArray = None  # (K, N), of ln sigma_68 against the true inputs
    sigma_segments: AnyArray = None  # (segments, N), in place of sigma_68
    input_shift: AnyArray = None  # (K, N), added to the true inputs
    censored_inputs: Any = None  # how far they lie beyond their limits
    edges: Any = None  # at which a population that is not yet applied is truncated
    error_function: Any = None  # the output's error, if it follows the relation's value
    intercept: AnyArray = None  # (N,), added to the true output
    bias: AnyArray = None  # (N,), added to the measured output alone
    log_factor: AnyArray = None  # (N,), added to the log likelihood, for the inputs
    outlier_fraction: AnyArray = None  # (N,), the chance of coming from a background
    outliers: Any = None  # the Ingredients of an object that does
    outputs: Any = None  # the `Outputs`, if there are several

    def linearise(self, components: Components) -> Linearisation:
        """The relation near each component."""
        return self.relation.linearise(components.shifted(self.input_shift))

    def plus(self, **terms: AnyArray) -> "Ingredients":
        """With these added to an intercept, a bias or a log factor."""
        own = {name: getattr(self, name) for name in terms}
        return self._replace(
            **{k: a if own[k] is None else own[k] + a for k, a in terms.items()}
        )


class Residuals(NamedTuple):
    """Each component's distance from the relation. Every field broadcasts to (C, N)."""

    log_weight: AnyArray
    residual: AnyArray  # the measured output, less what the relation expects
    variance: AnyArray  # of the residual, without the intrinsic scatter
    width: AnyArray  # of the intrinsic scatter, as sigma_68
    segment: Segment | None = None  # of a broken line, if the true input must lie on one

    def truncated(self) -> "Residuals":
        """Normal ones, with the weight, mean and variance of those on the segment."""
        assert self.segment is not None
        (log_share, mean, variance), covariance = self.segment.moments(), self.segment[-1]
        return Residuals(
            self.log_weight + log_share,
            self.residual - covariance * mean,
            self.variance - covariance**2 * (1 - variance),
            self.width,
        )


def log_likelihood(objects: "Objects", ingredients: Ingredients) -> jax.Array:
    """(N,): the log probability of each object's measurements.

    With a fixed population it is that of the output, given the measured inputs. With one
    that is sampled, it is that of all the axes together.
    """
    log_p = objects.measurement.sum(_log_component, ingredients)

    # Selection: divide by the chance of passing the cuts (Kelly 2007, section 5.1).
    if objects.passing is not None:
        parent = ingredients
        if ingredients.population is not None:  # it stands for any object, censored or not
            parent = ingredients._replace(censored_inputs=None)
        log_p -= objects.passing_power * objects.passing.sum(_log_component, parent)

    # A background: the object is a member of the relation, or else an outlier.
    if ingredients.outliers is not None:
        assert objects.all_axes is not None
        if objects.measurement.components.exact:  # they carry no density of the inputs
            inputs = objects.all_axes._replace(densities=None, tails=None)
            log_p += inputs.sum(log_input_density, ingredients)
        outlier = objects.all_axes.sum(_log_component, ingredients.outliers)
        fraction = ingredients.outlier_fraction
        log_p = jnp.logaddexp(jnp.log1p(-fraction) + log_p, jnp.log(fraction) + outlier)

    extras = (ingredients.log_factor, objects.log_constant)
    log_p = sum((term for term in extras if term is not None), log_p)

    # Sampling weights: an object stands for others like it, which were not observed.
    return log_p if objects.weights is None else objects.weights * log_p


def _log_component(
    components: Components,
    ingredients: Ingredients,
    line: Any,
    output: OutputComponents | OutputVectors | None,
    censored: bool,
) -> jax.Array:
    if isinstance(output, OutputVectors):
        return ingredients.outputs.log_component(components, ingredients, line, output)
    line = line or ingredients.linearise(components)
    residuals = residuals_of(*true_inputs(components, line, ingredients), ingredients)
    return log_term(residuals, ingredients.scatter, output, censored)


def log_input_density(components: Components, ingredients: Ingredients, *_: Any) -> Any:
    """Terms (C, N) that sum to the density of the measured inputs in the population."""
    return _in_population(components, ingredients).log_weight


def _in_population(components: Components, ingredients: Ingredients) -> Components:
    population, edges = ingredients.population, ingredients.edges
    assert population is not None
    components = condition(components, population)
    return components if edges is None else edges.apply(components, population)


def true_inputs(
    components: Components, line: Linearisation, ingredients: Ingredients
) -> tuple[Components, Linearisation]:
    """Step 1: what is known of the true inputs, from the measurement and the population.

    A population that is fixed has been applied already, since that need be done only once.
    An error that is a function of the relation's value can be found only now.
    """
    if ingredients.population is not None and not components.exact:
        components = _in_population(components, ingredients)
        line = line.repeated(len(ingredients.population.weights))
    components = components.shifted(ingredients.input_shift)
    if ingredients.censored_inputs is not None:
        components = ingredients.censored_inputs.apply(components)
    if line.knots is not None:
        components, line = by_segment(components, line)
    if ingredients.error_function is not None:
        moments = relation_within(components, line, ingredients)
        components = ingredients.error_function.apply(components, *moments)
    return components, line


def relation_within(
    components: Components, line: Linearisation, ingredients: Ingredients
) -> tuple[AnyArray, AnyArray]:
    """The mean and the variance of the relation's value, within each component."""
    mean, variance = (line.coefficients * components.values[:-1]).sum(axis=0), line.variance
    if ingredients.intercept is not None:
        mean = mean + ingredients.intercept
    if not components.exact:
        slopes, cov = line.coefficients[1 - len(components.cov) :], components.cov[:-1, :-1]
        variance = variance + (slopes * (cov * slopes).sum(axis=1)).sum(axis=0)
    return mean, variance


def residuals_of(
    components: Components, line: Linearisation, ingredients: Ingredients
) -> Residuals:
    """Step 2: compare each component with the relation.

    For slopes b, the residual y - b . x has the variance
    var(y) + b . cov(x) . b - 2 b . cov(x, y).
    """
    cov, (mean, variance) = components.cov, relation_within(components, line, ingredients)
    residual, variance = components.values[-1] - mean, cov[-1, -1] + variance
    if ingredients.bias is not None:
        residual = residual - ingredients.bias
    if not components.exact:
        variance -= 2 * (line.coefficients[1 - len(cov) :] * cov[:-1, -1]).sum(axis=0)
        variance = namespace(variance).maximum(variance, 0.0)
    log_weight = components.log_weight + line.log_weight
    width = scatter_width(components, ingredients)
    if line.ends is None:
        return Residuals(log_weight, residual, variance, width)
    segment = Segment.of(components, line.ends, line.coefficients[1])
    return Residuals(log_weight, residual, variance, width, segment)


def scatter_width(components: Components, ingredients: Ingredients) -> AnyArray:
    """Of the intrinsic scatter, within each component."""
    if (widths := ingredients.sigma_segments) is not None:
        return widths.repeat(len(components.log_weight) // len(widths), axis=0)
    if ingredients.sigma_slopes is None:
        return ingredients.sigma_68
    slopes, cov = ingredients.sigma_slopes[:, None], components.cov[:-1, :-1]
    return ingredients.sigma_68 * width_factor(slopes, components.inputs, cov)


def width_factor(slopes: AnyArray, inputs: AnyArray, cov: AnyArray = None) -> AnyArray:
    """exp(slopes . inputs), or its root mean square for inputs with a covariance."""
    if cov is not None:
        inputs = inputs + (cov * slopes).sum(axis=1)
    log_factor = (slopes * inputs).sum(axis=0)
    xp = namespace(log_factor)
    return xp.exp(xp.clip(log_factor, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR))


def log_term(
    residuals: Residuals, scatter: Any, output: OutputComponents | None, censored: bool
) -> jax.Array:
    """Step 3: add the intrinsic scatter, to give the log of each term of the sum.

    An output that is not one plain value has components of its own, and each moves the
    residual. If it is ``censored``, the term is the chance of lying beyond a limit.
    """
    if censored and residuals.segment is not None:  # which has no closed form
        residuals = residuals.truncated()
    log_weight, residual, variance, width, segment = residuals
    if output is not None:
        log_weight, residual = log_weight + output.log_weight, residual + output.shift
        variance = jnp.maximum(variance + output.variance, 0.0)
        residual = residual * output.side if censored else residual
    if segment is not None:
        return log_weight + scatter.log_segment_likelihood(
            residual, variance, width, segment
        )
    return log_weight + scatter.log_likelihood(residual, variance, width, censored)


class Measurement(NamedTuple):
    """What was measured of N objects. One plain output has no components of its own."""

    components: Components
    densities: OutputComponents | OutputVectors | None = None
    tails: OutputComponents | OutputVectors | None = None  # those that are censored
    line: Any = None  # of any relation that was evaluated outside JAX

    @classmethod
    def of(
        cls, components: Components, output: OutputComponents | OutputVectors | None
    ) -> "Measurement":
        densities, tails = output.split() if output else (None, None)
        return cls(components, densities, tails)

    def sum(self, term: Callable[..., jax.Array], ingredients: Ingredients) -> jax.Array:
        """(N,): the log of the sum of exp(term) over each object's components."""
        if self.densities is None and self.tails is None:
            return log_sum(term(self.components, ingredients, self.line, None, False))
        terms: list[jax.Array] = []
        signs = []
        for output, censored in ((self.densities, False), (self.tails, True)):
            if output is not None:
                output = with_axis_for_inputs(output)
                terms.append(
                    term(self.components, ingredients, self.line, output, censored)
                )
                signs.append(output.sign)
        return signed_log_sum(jnp.concatenate(terms), jnp.concatenate(signs))


def with_axis_for_inputs(output: Any) -> Any:
    """An output's components (J, N), as (J, 1, N) to pair with those of the inputs."""
    return output._make(field[..., None, :] for field in output)


def signed_log_sum(terms: AnyArray, signs: AnyArray) -> AnyArray:
    """log(sum(signs exp(terms))) over all but the last axis of (J, C, N)."""
    xp, peak = namespace(terms), terms.max(axis=(0, 1))
    total = (signs * xp.exp(terms - peak)).sum(axis=(0, 1))
    return peak + xp.log(xp.maximum(total, LEAST_DIFFERENCE))


class Objects(NamedTuple):
    """The data, in the form that the likelihood takes."""

    measurement: Measurement
    passing: Measurement | None = None  # "the object passed the cuts", if there are any
    passing_power: AnyArray = None  # (N,), to which that chance is raised
    all_axes: Measurement | None = None  # as one Gaussian each, for a background
    log_constant: AnyArray = None  # (N,), all that depends on no parameter
    weights: AnyArray = None  # (N,), see `Data.weights`

    @property
    def size(self) -> int:
        return int(self.measurement.components.values.shape[-1])

    def with_components(self, components: Components) -> "Objects":
        """With these in place of each object's own, wherever those appear."""
        passing = self.passing
        if passing and passing.components is self.measurement.components:
            passing = passing._replace(components=components)
        measurement = self.measurement._replace(components=components)
        return self._replace(measurement=measurement, passing=passing)

    def apply(self, function: Callable[..., jax.Array], ingredients: Ingredients) -> Any:
        """Evaluate a function of objects and ingredients. A sampler does so in batches."""
        return function(self, ingredients)
