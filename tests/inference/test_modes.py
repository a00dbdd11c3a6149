import numpy as np
import pytest

from astropy_tcup._inference.modes import find_modes
from astropy_tcup._inference.sampler import Mode


def modes_below(peak):
    def gradient(positions):
        return peak - ((positions - 3) ** 2).sum(axis=1) / 8, (3 - positions) / 4

    return find_modes(gradient, [Mode(np.zeros(2), np.eye(2))], 2)


def test_the_mode_of_a_normal():
    (mode,) = modes_below(0)
    np.testing.assert_allclose(mode.centre, 3, atol=0.2)
    np.testing.assert_allclose(mode.root @ mode.root.T, 4 * np.eye(2), atol=1e-6)


def test_a_density_lost_in_rounding_is_a_clear_error():
    """As for a prior in the wrong unit."""
    with pytest.raises(ValueError, match=r"too improbable.*same units"):
        modes_below(-1e20)


def test_a_gradient_that_is_nan_is_not_blamed_on_the_guess():
    def gradient(positions):
        return np.zeros(len(positions)), np.full_like(positions, np.nan)

    with pytest.raises(ValueError, match="gradient is NaN at the best fit"):
        find_modes(gradient, [Mode(np.zeros(2), np.eye(2), 0.0)], 2)
