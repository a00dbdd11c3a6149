"""How the population of true inputs changes with the size of an object's error bars.

If faint objects are noisier, then an error bar says something about the true input. For an
object with the error e, the population is moved and stretched about its mean::

    mean     = typical mean     + a ln e + b e
    ln width = typical ln width + c ln e

The term in ln e suits a magnitude, and that in e a fractional error. Objects with an error
of zero have a mean and a width of their own. With several inputs, each follows the errors
of them all.

By default the priors on a, b and c are narrowed, to nothing if the data show no trend. This
is empirical Bayes, in the manner of James & Stein (1961).
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtr

from ..arrays import TINY, AnyArray, Array, namespace
from ..data import Data
from .edges import HardEdges
from .gaussians import LEAST_STD, Mixture

#: The standard deviations of the priors, for a step of one standard deviation in a
#: covariate. That of the mean is in units of the input's own standard deviation.
MEAN_PRIOR, WIDTH_PRIOR = 2.0, 1.0
_TOO_CLOSE = 1e-3  # the p-value of a chi-square
_CONSTANT = 1e-6  # a covariate that varies by less is constant but for rounding


def covariates(data: Data, new: Data | None = None) -> Array:
    """(F, N): for each noisy input, ln e, whether e is zero, and then e.

    Each has a mean of zero over the data. For ``new`` objects, the errors are first kept
    within the range of the data's.
    """
    rows: list[Array] = []
    for index in data.noisy_inputs:
        errors = _errors(data)[index]
        known = errors[errors > 0] if errors.any() else np.ones(1)
        both = np.append(errors, _errors(new or data)[index])
        ratio = np.clip(both, known.min(), known.max()) / np.median(known)
        # An error bar that follows the measured value says nothing more of the true one.
        ratio[(both == 0) | data.follows_measured[index]] = 1
        rows += [np.log(ratio), (both == 0) & (errors == 0).any(), ratio]
    own, wanted = np.hsplit(np.array(rows), [data.size])
    return np.asarray(wanted - own.mean(axis=1, keepdims=True))


def _errors(data: Data) -> Array:
    """The logarithm of a flux has the error of the flux itself, up to a constant factor."""
    log_flux = np.clip(data.log_scales * data.values, -100, 100)
    return np.asarray(data.errors * np.exp(log_flux))


def whitening(covariates: Array, for_width: bool) -> Array:
    """(J, F): combinations of the covariates that are uncorrelated, with unit variance.

    Those that do not vary are left out. So is e itself ``for_width``, since it has a long
    tail and would be in an exponent.
    """
    if for_width:
        covariates = covariates * (np.arange(len(covariates)) % 3 < 2)[:, None]
    rows = covariates.T / np.sqrt(covariates.shape[1])
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(directions[sizes > _CONSTANT] / sizes[sizes > _CONSTANT, None])


def evident_strengths(data: Data) -> Array:
    """(2,): how closely the inputs' means, and their widths, follow their errors.

    Each is a multiple correlation coefficient, less twice what chance would give its
    square. They multiply the widths of the priors.
    """
    # The error bar of a limit, or of samples against an edge, gives away the measurement.
    if data.input_limit is not None or HardEdges.found_in(data):
        return np.zeros(2)
    own = covariates(data)
    of_mean, of_width = (whitening(own, for_width) @ own for for_width in (False, True))
    inputs = data.inputs - data.inputs.mean(axis=1, keepdims=True)
    rest = inputs - inputs @ of_mean.T @ of_mean / data.size
    # So does one that predicts the measured input better than its own noise would allow.
    sigmas = (rest / (data.errors[:-1] + TINY))[data.errors[:-1] > 0]
    if chdtr(len(sigmas) - len(of_mean) - 1, sigmas @ sigmas) < _TOO_CLOSE:
        return np.zeros(2)
    excess = np.sqrt(np.maximum(rest**2 - data.errors[:-1] ** 2, 0))

    def strength(values: Array, terms: Array) -> float:
        shares = np.sum((values @ terms.T / data.size) ** 2, 1) / (values.var(1) + TINY)
        return float(np.sqrt(max(shares.max() - 2 * len(terms) / data.size, 0)))

    return np.array([strength(inputs, of_mean), strength(excess, of_width)])


def prior_bases(covariates: Array, strengths: Array) -> tuple[Array, Array]:
    """For the mean and the width: from slopes with unit normal priors, to the trend's."""
    of_mean, of_width = strengths * [MEAN_PRIOR, WIDTH_PRIOR]
    return of_mean * whitening(covariates, False), of_width * whitening(covariates, True)


class ErrorTrend(NamedTuple):
    """The slopes of K scaled inputs against F covariates. Each field is (K, F)."""

    mean_slopes: AnyArray
    width_slopes: AnyArray

    @classmethod
    def of(cls, data: Data, strengths: Array) -> Self:
        """A rough fit to scaled data, with one Gaussian for each input."""
        own = covariates(data)
        if not strengths.any():
            return cls(*np.zeros((2, len(data.inputs), len(own))))
        bases = prior_bases(own, strengths)
        fits = [
            _fit(values, errors, *(basis @ own for basis in bases))
            for values, errors in zip(data.inputs, data.errors, strict=False)
        ]
        return cls(*(np.array([fit[i] for fit in fits]) @ bases[i] for i in (0, 1)))

    def shift_and_factor(self, covariates: AnyArray) -> tuple[AnyArray, AnyArray]:
        """(K, N): what is added to each object's mean, and what multiplies its width."""
        shift, log_factor = ((own[..., None] * covariates).sum(axis=1) for own in self)
        return shift, namespace(log_factor).exp(log_factor)

    def apply(self, typical: Mixture, covariates: AnyArray) -> Mixture:
        """Each object's population, on a last axis."""
        return typical.for_all_objects().moved(*self.shift_and_factor(covariates))


def _fit(
    values: Array, errors: Array, of_mean: Array, of_width: Array
) -> tuple[Array, ...]:
    """The most probable slopes. Given the widths, the mean's are a least-squares fit."""
    from scipy.optimize import minimize

    design = np.vstack([np.full(len(values), MEAN_PRIOR), of_mean])
    std = values.std() or 1.0
    prior = np.eye(len(design)) / std**2

    def cost_and_mean(width: Array) -> tuple[float, Array]:
        """``width`` is the typical ln width, and then its slopes."""
        log_width = np.clip(width[0] + width[1:] @ of_width, -50, 50)
        variance = np.exp(2 * log_width) + errors**2 + LEAST_STD**2
        weighted = design / variance
        mean = np.linalg.solve(weighted @ design.T + prior, weighted @ values)
        misfit = np.sum((values - mean @ design) ** 2 / variance + np.log(variance))
        penalty = mean @ prior @ mean + np.sum(width[1:] ** 2)
        return float(misfit + penalty) / (2 * len(values)), mean

    start = np.zeros(1 + len(of_width))
    width = minimize(lambda width: cost_and_mean(width)[0], start).x
    return cost_and_mean(width)[1][1:], width[1:]


def at_typical_errors(data: Data, strengths: Array) -> Data:
    """Scaled data with their rough trend undone, so that all have the same population."""
    trend = ErrorTrend.of(data, strengths)
    return data.standardised(*trend.shift_and_factor(covariates(data)))
