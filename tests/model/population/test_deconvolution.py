import numpy as np
import pytest
from astroML.density_estimation import XDGMM

from astropy_tcup._model.population import deconvolution
from astropy_tcup._model.population.deconvolution import deconvolve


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
