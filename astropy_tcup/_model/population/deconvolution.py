"""Extreme deconvolution (Bovy, Hogg & Roweis 2011): the population of true inputs.

For measured inputs m with error covariances E, it maximises::

    sum over objects of  ln sum_k  weight_k Normal(m | mean_k, V_k + E)

by expectation-maximisation (EM), as in section 2.4 of the paper. We choose the number of
Gaussians by the Bayesian information criterion (BIC). For a large sample, that search
starts on a subsample, and goes on from there with every object.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import log_softmax, softmax

from ..arrays import TINY, Array
from ..data import Data, Scaling
from ..measurement.components import Components, single_gaussians
from .censored import InputComponents, censored_components
from .edges import HardEdges
from .gaussians import Mixture, floored, unknown_extent, whiten

MAX_COMPONENTS = 9  # each one adds a term to every object's likelihood

_PATIENCE = 2  # sizes to try past the best so far
_SUBSAMPLE = 10_000  # objects, on which the search for the number of Gaussians starts
_MAX_OUTLIERS = 30  # added to the subsample; few, so that they do not distort it
# See `_widened`. At three, an object that is alone in its Gaussian keeps 90 % of the
# variance of its error. Five gave the same coverage, but more bias for real clumps.
_STANDARD_ERRORS = 3.0


def fit_population(data: Data, scaling: Scaling, size: int | None) -> Mixture:
    """Extreme deconvolution of the inputs. Both ends are in the data's units."""
    return fit_scaled_population(scaling.apply(data), size).restored(scaling)


def fit_scaled_population(
    data: Data, size: int | None, edges: HardEdges | None = None
) -> Mixture:
    """The same, in scaled units. With ``edges``, the Gaussians go on beyond them."""
    measured = single_gaussians(data)
    inputs, noise = measured.inputs[:, 0], measured.cov[:-1, :-1, 0]
    censored = censored_components(data, unknown_extent(data), edges)
    if data.input_limit is not None:  # a start that is spread out behind the limits
        depth = np.random.default_rng(0).exponential(0.5, inputs.shape)
        inputs = inputs - data.input_limit * depth
    return deconvolve(inputs, noise, size, censored=censored, weights=data.weights)


def deconvolve(
    inputs: Array,
    noise: Array,
    size: int | None = None,
    most: int = MAX_COMPONENTS,
    price: float = 1.0,
    censored: InputComponents | None = None,
    weights: Array | None = None,
) -> Mixture:
    """Fit a mixture to scaled inputs (K, N) with error covariances (K, K, N).

    Unless its size is given, each Gaussian must gain ``price`` times what BIC asks. If
    there are ``censored`` components it is fitted to them, and the inputs only give it a
    start. ``weights`` is as in `Data`.
    """
    points = censored or InputComponents(inputs, noise, counts=weights)
    n_points = inputs.shape[1]
    # A fixed seed: the population is a function of the data alone.
    rng = np.random.default_rng(0)

    def search(kept: Array) -> Mixture:
        some = inputs[:, kept], noise[..., kept], points.subsample(kept)
        return _search(*some, size, most, price, rng)

    if n_points <= _SUBSAMPLE:
        best, tolerance = search(np.ones(n_points, bool)), max(1e-7, 1e-8 * n_points)
    else:
        best = search(kept := rng.permutation(n_points) < _SUBSAMPLE)
        # The subsample may have missed a few objects that need a Gaussian of their own.
        chi_square = _distances(best, inputs, noise)[0].min(axis=0)
        worst = np.argsort(-chi_square)[:_MAX_OUTLIERS]
        outliers = worst[chi_square[worst] / 2 > _penalty(inputs, price)]
        if outliers.size:
            kept[outliers] = True
            best = search(kept)
        tolerance = 0.05  # the parameters then move by far less than their errors
    count = n_points if weights is None else weights.sum()
    best, reached = _climb(best, points, tolerance, -np.inf)
    # All of the objects together may show detail that the subsample could not.
    while n_points > _SUBSAMPLE and not size and len(best.weights) < most:
        goal = reached + _penalty(inputs, price)
        trial, reached = _climb(next(_starts(best, inputs, rng)), points, tolerance, goal)
        if reached < goal:
            break
        best = trial
    return _widened(best, inputs, noise, count)


def _penalty(inputs: Array, price: float) -> float:
    """The log likelihood that one more Gaussian must gain: half of the BIC's penalty."""
    n_inputs, n_points = inputs.shape
    return float(price * np.log(n_points) * (n_inputs + 1) * (n_inputs + 2) / 4)


def _search(
    inputs: Array,
    noise: Array,
    points: InputComponents,
    size: int | None,
    most: int,
    price: float,
    rng: np.random.Generator,
) -> Mixture:
    """Add one Gaussian at a time, until there are ``size`` or the BIC stops improving."""
    n_points, cost = inputs.shape[1], _penalty(inputs, price)
    mixture = best = _from_labels(inputs, np.zeros(n_points, int), 1)
    best_score = -np.inf
    for count in range(1, (size or min(most, n_points // 2 or 1)) + 1):
        if count > 1:
            trials = [
                _step(_step(start, points)[0], points)
                for start in (
                    *_starts(mixture, inputs, rng),
                    *_start_on_outlier(mixture, inputs, noise, cost),
                )
            ]
            mixture = max(trials, key=lambda trial: trial[1])[0]
        goal = -np.inf if size else best_score + cost * count
        mixture, log_likelihood = _climb(mixture, points, 1e-2, goal)
        if size or log_likelihood > goal:
            best, best_score = mixture, log_likelihood - cost * count
        elif count >= len(best.weights) + _PATIENCE:
            break
    return best


def _widened(mixture: Mixture, inputs: Array, noise: Array, size: float) -> Mixture:
    """Allow for how poorly a Gaussian with few members is known.

    Maximum likelihood shrinks a Gaussian to a point if its members agree within their
    errors, as a lone member always does. As a prior, it would then declare their true
    inputs known. So each Gaussian is widened by a few standard errors of its mean. For n of
    the N objects, with a typical error e, its variance gains 3**2 e**2 (1 / n - 1 / N). The
    last term leaves a single Gaussian as the paper has it.
    """
    if len(mixture.weights) == 1:
        return mixture
    chi_square, log_det = _distances(mixture, inputs, noise)
    log_share = np.log(mixture.weights)[:, None] - (chi_square + log_det) / 2
    # Each object's chance of belonging to each Gaussian, scaled to sum to 1 in a Gaussian.
    share = softmax(log_softmax(log_share, axis=0), axis=1)
    # A harmonic mean, in which an object that was hardly measured hardly counts.
    total = mixture.covs.T[:, None] + noise.T
    typical = np.linalg.inv(np.einsum("mn,mnij->mij", share, np.linalg.inv(total))).T
    members = np.maximum(size * mixture.weights, 1)
    error_of_mean = (typical - mixture.covs) * (1 / members - 1 / size)
    return mixture._replace(covs=mixture.covs + _STANDARD_ERRORS**2 * error_of_mean)


def _distances(mixture: Mixture, inputs: Array, noise: Array) -> tuple[Array, Array]:
    """Each object's chi-square from each Gaussian (M, N), and its log determinant."""
    offset = inputs[:, None] - mixture.means[..., None]
    white, log_det = whiten(mixture.covs[..., None] + noise[:, :, None], offset[:, None])
    return (white[:, 0] ** 2).sum(axis=0), log_det


def improve_population(
    mixture: Mixture, inputs: Array, noise: Array, weights: Array
) -> Mixture:
    """One step towards the population of objects that count by these weights."""
    return _step(mixture, InputComponents(inputs, noise), weights)[0]


def _step(
    mixture: Mixture, points: InputComponents, weights: Array | float = 1.0
) -> tuple[Mixture, float]:
    """One EM update, and the log likelihood before it (less a constant)."""
    inputs, noise = points.inputs, points.noise
    n_inputs, n_points = inputs.shape
    covs = mixture.covs[..., None]
    vectors = np.empty((n_inputs, n_inputs + 1, len(mixture.weights), n_points))
    vectors[:, 0] = inputs[:, None] - mixture.means[..., None]
    vectors[:, 1:] = covs
    white, log_det = whiten(covs + noise[:, :, None], vectors)
    distance, gain = white[:, 0], white[:, 1:]

    log_share = np.log(mixture.weights)[:, None] - (log_det + (distance**2).sum(0)) / 2
    pull, narrowing = np.einsum("kimn,kmn->imn", gain, distance), None
    if points.edges is not None:
        # Each true input is a truncated normal, with another weight, mean and covariance.
        means = mixture.means[..., None]
        within = covs - (gain[:, :, None] * gain[:, None]).sum(axis=0)
        whole = Components(log_share, means + pull, within)
        log_share, inside, kept = points.edges.truncate(whole)
        pull, narrowing = inside - means, within - kept
    share, log_likelihood, n_parent = points.shares(log_share)
    share *= weights
    # Objects that a cut has removed are expected to be just as the mixture says.
    counts = np.maximum(share.sum(axis=1) + n_parent * mixture.weights, 0) + 1e-12
    share /= counts[:, None]

    shift = np.einsum("imn,mn->im", pull, share)
    pull -= shift[..., None]
    change = np.einsum("imn,jmn->ijm", pull * share, pull)
    change -= np.einsum("kimn,kjmn->ijm", gain * share, gain)
    if narrowing is not None:
        change -= (narrowing * share).sum(axis=-1)
    updated = Mixture(
        counts / counts.sum(), mixture.means + shift, floored(mixture.covs + change)
    )
    return updated, log_likelihood


def _climb(
    mixture: Mixture, points: InputComponents, tolerance: float, goal: float
) -> tuple[Mixture, float]:
    """EM, extrapolated by SQUAREM (Varadhan & Roland 2008).

    It gives up early when its rate of progress cannot reach ``goal``.
    """
    reached = -np.inf
    for _ in range(200):
        once, log_likelihood = _step(mixture, points)
        gain, reached = log_likelihood - reached, log_likelihood
        if gain < max(tolerance, (goal - reached) / 50):
            break
        twice, after_once = _step(once, points)
        slope = [b - a for a, b in zip(mixture, once, strict=True)]
        bend = [c - 2 * b + a for a, b, c in zip(mixture, once, twice, strict=True)]
        norms = [np.sqrt(sum(np.sum(a**2) for a in part)) for part in (slope, bend)]
        stride = np.clip(norms[0] / (norms[1] + TINY), 1, 100)
        weights, means, covs = (
            a + 2 * stride * s + stride**2 * b
            for a, s, b in zip(mixture, slope, bend, strict=True)
        )
        mixture = twice
        if (weights > 0).all():
            leap, after = _step(Mixture(weights, means, floored(covs)), points)
            if after >= after_once:
                mixture = leap
    return mixture, reached


def _starts(smaller: Mixture, inputs: Array, rng: np.random.Generator) -> Iterator[Mixture]:
    """Mixtures with one more Gaussian: the broadest one split, then k-means++."""
    weights, means, covs = smaller
    broadest = np.argmax(weights * np.trace(covs))
    variances, axes = np.linalg.eigh(covs[..., broadest])
    half = 0.7 * np.sqrt(variances[-1]) * axes[:, -1]
    order = np.append(np.arange(len(weights)), broadest)
    weights, means, covs = weights[order], means[:, order], covs[..., order]
    for index, sign in ((broadest, 1), (-1, -1)):
        weights[index] /= 2
        means[:, index] += sign * half
        covs[..., index] -= np.outer(half, half)
    yield Mixture(weights, means, floored(covs))

    sample = inputs[:, rng.permutation(inputs.shape[1])[:2000]]
    for _ in range(2):
        yield _from_labels(sample, _cluster(sample, len(order), rng), len(order))


def _start_on_outlier(
    smaller: Mixture, inputs: Array, noise: Array, cost: float
) -> Iterator[Mixture]:
    """A mixture with one more Gaussian, placed on the object that is fitted worst.

    There is none unless that object's gain in log likelihood could exceed ``cost``, the
    BIC's penalty for a Gaussian. The other starts seldom find such an object if its error
    is large, and the prior would then drag its true input many sigma towards the rest.
    """
    chi_square = _distances(smaller, inputs, noise)[0].min(axis=0)
    worst, weight = [chi_square.argmax()], 1 / len(chi_square)
    if chi_square.max() / 2 > cost:
        yield Mixture(
            np.append(smaller.weights * (1 - weight), weight),
            np.hstack([smaller.means, inputs[:, worst]]),
            np.dstack([smaller.covs, floored(noise[..., worst])]),
        )


def _cluster(inputs: Array, count: int, rng: np.random.Generator) -> Array:
    def distances(centres: Array) -> Array:
        return ((inputs[:, None] - centres[..., None]) ** 2).sum(axis=0)

    centres = inputs[:, [rng.integers(inputs.shape[1])]]
    for _ in range(count - 1):
        odds = distances(centres).min(axis=0) + 1e-12
        pick = rng.choice(len(odds), p=odds / odds.sum())
        centres = np.hstack([centres, inputs[:, [pick]]])
    for _ in range(5):
        member = distances(centres).argmin(axis=0) == np.arange(count)[:, None]
        centres = inputs @ member.T / np.maximum(member.sum(axis=1), 1)
    return distances(centres).argmin(axis=0)


def _from_labels(inputs: Array, labels: Array, count: int) -> Mixture:
    member = labels == np.arange(count)[:, None]
    counts = np.maximum(member.sum(axis=1), 1)
    means = inputs @ member.T / counts
    distance = (inputs[:, None] - means[..., None]) * member
    covs = np.einsum("imn,jmn->ijm", distance, distance) / counts
    return Mixture(counts / counts.sum(), means, floored(covs))
