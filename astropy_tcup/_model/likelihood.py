"""The likelihood of each object, with its true values integrated out.

Given its measurement, an object's true inputs are a weighted sum of a few Gaussians, which
we call its components. The relation is straight within each. So for component c, the
measured output misses the relation by a normal amount, plus the intrinsic scatter::

    p(measured y | measured x) = sum_c  weight_c  p(residual_c | variance_c, sigma_68, nu)

Here p is the scatter convolved with a normal of that variance, which holds the errors on
every axis. For a censored object, the distribution function replaces the density.

With several outputs, the residual is a vector and its variance is a matrix. The steps are the
same, and one output is the case of a 1 x 1 matrix, which is written out on its own for speed.

Every ingredient may differ from object to object. So an option needs no likelihood of its
own: it only fills in some of the `Ingredients`. Everything here is in scaled units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .arrays import AnyArray, log_sum, namespace
from .measurement.components import Components, Linearisation
from .measurement.outputs import LEAST_DIFFERENCE, OutputComponents
from .measurement.vectors import OutputVectors
from .population.gaussians import Mixture, condition
from .trees import Tree, compiled_in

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
    sigma_slopes: AnyArray = None  # (K, N), of ln sigma_68 against the true inputs
    input_shift: AnyArray = None  # (K, N), added to the true inputs
    censored_inputs: Any = None  # how far they lie beyond their limits
    error_function: Any = None  # the output's error, if it follows the relation's value
    intercept: AnyArray = None  # (N,), added to the true output
    bias: AnyArray = None  # (N,), added to the measured output alone
    log_factor: AnyArray = None  # (N,), added to the log likelihood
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
    return sum((term for term in extras if term is not None), log_p)


def _log_component(
    components: Components,
    ingredients: Ingredients,
    line: Any,
    output: OutputComponents | OutputVectors | None,
    censored: bool,
) -> jax.Array:
    if isinstance(output, OutputVectors):
        inputs = true_inputs_of_outputs(components, line, ingredients)
        return log_vector_term(
            vector_residuals(*inputs, ingredients.outputs, output), ingredients.scatter
        )
    line = line or ingredients.linearise(components)
    residuals = residuals_of(*true_inputs(components, line, ingredients), ingredients)
    return log_term(residuals, ingredients.scatter, output, censored)


def log_input_density(components: Components, ingredients: Ingredients, *_: Any) -> Any:
    """Terms (C, N) that sum to the density of the measured inputs in the population."""
    assert ingredients.population is not None
    return condition(components, ingredients.population).log_weight


def true_inputs(
    components: Components, line: Linearisation, ingredients: Ingredients
) -> tuple[Components, Linearisation]:
    """Step 1: what is known of the true inputs, from the measurement and the population.

    A population that is fixed has been applied already, since that need be done only once.
    An error that is a function of the relation's value can be found only now.
    """
    if ingredients.population is not None and not components.exact:
        components = condition(components, ingredients.population)
        line = line.repeated(len(ingredients.population.weights))
    components = components.shifted(ingredients.input_shift)
    if ingredients.censored_inputs is not None:
        components = ingredients.censored_inputs.apply(components)
    if ingredients.error_function is not None:
        moments = _relation_within(components, line, ingredients)
        components = ingredients.error_function.apply(components, *moments)
    return components, line


def _relation_within(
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
    cov, (mean, variance) = components.cov, _relation_within(components, line, ingredients)
    residual, variance = components.values[-1] - mean, cov[-1, -1] + variance
    if ingredients.bias is not None:
        residual = residual - ingredients.bias
    if not components.exact:
        variance -= 2 * (line.coefficients[1 - len(cov) :] * cov[:-1, -1]).sum(axis=0)
        variance = namespace(variance).maximum(variance, 0.0)
    width = _width(components, ingredients)
    return Residuals(components.log_weight + line.log_weight, residual, variance, width)


def _width(components: Components, ingredients: Ingredients) -> AnyArray:
    """Of the intrinsic scatter, within each component."""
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
    log_weight, residual, variance, width = residuals
    if output is not None:
        log_weight, residual = log_weight + output.log_weight, residual + output.shift
        variance = jnp.maximum(variance + output.variance, 0.0)
        residual = residual * output.side if censored else residual
    return log_weight + scatter.log_likelihood(residual, variance, width, censored)


@dataclass(frozen=True)
class Outputs(Tree):
    """The ingredients that several outputs do not share."""

    each: tuple[Ingredients, ...]  # its relation, and the width of its scatter
    correlation: list[list[AnyArray]]  # of the scatter: the rows below the diagonal
    #: The range of rows in the components that holds each relation's features.
    features: tuple[tuple[int, int], ...] = compiled_in()

    def views(self, components: Components) -> list[Components]:
        """The components, with only one relation's features in each."""
        if not components.exact:  # they are the same for every relation
            return [components] * len(self.features)
        xp, values = namespace(components.values), components.values
        return [
            components._replace(values=xp.concatenate([values[start:stop], values[-1:]]))
            for start, stop in self.features
        ]

    def linearise(self, components: Components, known: Any = None) -> list[Linearisation]:
        """Each relation near each component. Some may be ``known`` already."""
        lines, views = known or [None] * len(self.each), self.views(components)
        return [
            line or own.linearise(view)
            for line, own, view in zip(lines, self.each, views, strict=True)
        ]


class VectorResiduals(NamedTuple):
    """As `Residuals`, for M outputs. A matrix is given as the rows of its lower triangle."""

    log_weight: AnyArray
    residual: list[AnyArray]
    noise: list[list[AnyArray]]  # the residuals' covariance, without the intrinsic scatter
    intrinsic: list[list[AnyArray]]  # that scatter's, with sigma_68 as each width
    # These are as in `OutputVectors`.
    detected: list[AnyArray]
    side: list[AnyArray]
    uniforms: list[AnyArray]


def true_inputs_of_outputs(
    components: Components, lines: Any, ingredients: Ingredients
) -> tuple[Components, list[Linearisation]]:
    """Step 1 for several outputs, which share their true inputs."""
    lines = ingredients.outputs.linearise(components, lines)
    own = true_inputs(components, lines[0], ingredients._replace(error_function=None))[0]
    times = len(own.log_weight) // len(components.log_weight)
    return own, [line.repeated(times) for line in lines]


def vector_residuals(
    components: Components,
    lines: list[Linearisation],
    outputs: Outputs,
    measured: OutputVectors,
) -> VectorResiduals:
    """Step 2 for several outputs.

    For slopes b, the residuals j and k have the covariance
    cov(y_j, y_k) + b_j . cov(x) . b_k. So an error in x correlates them.
    """
    log_weight, cov = components.log_weight + measured.log_weight, components.cov[:-1, :-1]
    residual, noise, slopes, intrinsic = [], [], [], []
    widths = [_width(components, own) for own in outputs.each]
    for j, (line, view) in enumerate(zip(lines, outputs.views(components), strict=True)):
        # A relation need not be defined where its output is missing.
        present = measured.detected[j] + abs(measured.side[j])
        log_weight = log_weight + present * line.log_weight
        mean = sum(line.coefficients * view.values[:-1])
        slopes.append(list(line.coefficients[len(line.coefficients) - len(cov) :]))
        for axis, coupling in enumerate(measured.coupling[j]):
            mean = mean - coupling * components.inputs[axis]
            slopes[j][axis] = slopes[j][axis] - coupling
        residual.append(measured.values[j] - mean)

        with_inputs = [sum(map(mul, row, slopes[j])) for row in cov]
        shared = (sum(map(mul, with_inputs, other)) for other in slopes)
        noise.append([measured.cov[j, k] + own for k, own in enumerate(shared)])
        noise[j][j] = noise[j][j] + line.variance
        if (function := outputs.each[j].error_function) is not None:
            moments = _relation_within(view, line, outputs.each[j])
            noise[j][j] = noise[j][j] + function.apply(view, *moments).cov[-1, -1]
        row = (*outputs.correlation[j], 1.0)
        intrinsic.append([a * widths[j] * widths[k] for k, a in enumerate(row)])
    marks = map(list, (measured.detected, measured.side, measured.uniforms))
    return VectorResiduals(log_weight, residual, noise, intrinsic, *marks)


def log_vector_term(residuals: VectorResiduals, scatter: Any) -> jax.Array:
    """Step 3 for several outputs."""
    return residuals.log_weight + scatter.log_vector_likelihood(residuals)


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
        terms, signs = [], []
        for output, censored in ((self.densities, False), (self.tails, True)):
            if output is not None:
                output = output._make(field[..., None, :] for field in output)
                terms.append(
                    term(self.components, ingredients, self.line, output, censored)
                )
                signs.append(output.sign)
        return signed_log_sum(jnp.concatenate(terms), jnp.concatenate(signs))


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
