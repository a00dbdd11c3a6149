import numpy as np
import pytest
from astroML.density_estimation import XDGMM
from astropy.modeling.models import Linear1D

from astropy_tcup._model.data import Scaling
from astropy_tcup._model.population import deconvolution
from astropy_tcup._model.population.deconvolution import deconvolve, fit_population

from ...helpers import observe


def clumps(centres, size, seed=0):
    rng = np.random.default_rng(seed)
    centres = np.array(centres, float)
    true = rng.normal(centres[rng.integers(len(centres), size=size)], 0.5)
    roots = rng.normal(0, 0.25, (size, *[centres.shape[1]] * 2))
    noise = (roots @ rng.normal(size=(*true.shape, 1)))[..., 0]
    return true + noise, roots @ roots.mT


@pytest.mark.parametrize("centres", [[[0]], [[-2], [1]], [[-2, 0], [1, 2]]])
def test_matches_astroml(centres, monkeypatch):
    monkeypatch.setattr(deconvolution, "_STANDARD_ERRORS", 0)  # astroML does not widen
    inputs, noise = clumps(centres, 150)
    theirs = XDGMM(len(centres), max_iter=500, tol=1e-8, random_state=0).fit(inputs, noise)
    ours = deconvolve(inputs.T, noise.T, len(centres))
    mine, their = np.argsort(ours.means[0]), np.argsort(theirs.mu[:, 0])
    np.testing.assert_allclose(ours.weights[mine], theirs.alpha[their], atol=1e-3)
    np.testing.assert_allclose(ours.means.T[mine], theirs.mu[their], atol=1e-3)
    np.testing.assert_allclose(ours.covs.T[mine], theirs.V[their], atol=1e-3)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_bic_finds_the_clumps(count):
    inputs, noise = clumps([[0, 0], [4, 0], [0, 4], [4, 4], [8, 2]][:count], 1000)
    assert len(deconvolve(inputs.T, noise.T).weights) == count


def test_repeated_exact_values_do_not_collapse():
    inputs = np.repeat([[-1.0, 0.0, 1.0]], 10, axis=1)
    mixture = deconvolve(inputs, np.zeros((1, 1, 30)))
    assert mixture.covs.min() > 0
    assert mixture.weights @ mixture.means[0] == pytest.approx(0, abs=1e-6)


def test_a_subsample_finds_the_whole_samples_population(monkeypatch):
    inputs, noise = clumps([[-2], [1]], 4000)
    whole = deconvolve(inputs.T, noise.T)
    monkeypatch.setattr(deconvolution, "_SUBSAMPLE", 300)
    found = deconvolve(inputs.T, noise.T)
    for ours, expected in zip(found, whole, strict=True):
        np.testing.assert_allclose(np.sort(ours), np.sort(expected), atol=2e-3)


@pytest.mark.parametrize("row", [0, 1, 2])
def test_a_subsample_does_not_miss_a_lone_object(row, monkeypatch):
    monkeypatch.setattr(deconvolution, "_SUBSAMPLE", 300)
    inputs, noise = clumps([[-5], [5]], 4000)
    inputs[row], noise[row] = 0.0, 0.01
    assert np.abs(deconvolve(inputs.T, noise.T).means).min() < 0.01


def test_a_subsample_allows_for_limits_and_cuts(monkeypatch):
    monkeypatch.setattr(deconvolution, "_SUBSAMPLE", 300)
    x = np.random.default_rng(0).normal(0, np.hypot(1, 0.2), 8000)
    x = x[x < 1]
    keywords = {"upper_limit": {"x": x < -1}, "selected_below": {"x": 1.0}, "xerr": 0.2}
    data = observe(Linear1D(), np.maximum(x, -1), x, **keywords).data
    found = fit_population(data, Scaling.of(data), None)
    assert found.means.ravel() == pytest.approx([0], abs=0.06)
    assert found.covs.ravel() == pytest.approx([1], abs=0.1)
