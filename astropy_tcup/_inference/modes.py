"""Find the posterior's modes, and the Laplace approximation at each.

We use Newton's method of our own, and not one of scipy's. The samplers need the curvature
at the mode, and its scale may differ by many powers of ten from the first guess at it.
"""

from collections.abc import Callable

import numpy as np

from .._model.arrays import IMPOSSIBLE, Array
from .sampler import Mode

_Gradient = Callable[[Array], tuple[Array, Array]]  # see `Sampler.gradient`
_MIN_SHARE = 0.02  # a mode with less of the best one's mass hardly moves a 95 % interval
_APART = 3  # sigmas, between modes that are distinct
_NUDGE = 0.05  # sigmas, for the finite differences of the gradient


def find_modes(gradient: _Gradient, starts: list[Mode], n_leading: int) -> list[Mode]:
    """Climb from each start, and keep the distinct modes, the heaviest first.

    Modes differ only if their leading coordinates do. Those are the relation's, since the
    same relation with its population's Gaussians relabelled is no rival.
    """
    found = filter(None, (_climb(gradient, *start[:2]) for start in starts))
    if not (ranked := sorted(found, key=lambda mode: -mode.log_mass)):
        if np.isnan(gradient(starts[0].centre[None])[1]).any():
            raise ValueError(
                "The model's gradient is NaN at the best fit that we found. That happens "
                "if the data do not fix a parameter, which then runs off until the "
                "arithmetic overflows. Fix or bound it, or use sampler='emcee'."
            )
        raise ValueError(
            "The posterior density is not finite at the starting point. Check that "
            "the model's parameter values are a sensible guess, and that its bounds "
            "and priors allow it to describe the data."
        )
    modes: list[Mode] = []
    for mode in ranked:
        distinct = all(_distance(kept, mode.centre[:n_leading]) > _APART for kept in modes)
        if distinct and mode.log_mass > ranked[0].log_mass + np.log(_MIN_SHARE):
            modes.append(mode)
    if not modes:  # the log density is so far below 0 that rounding hides any change
        raise ValueError(
            "Even the best fit is too improbable to sample. Check that any priors, fixed "
            "values and errors are in the same units as the data."
        )
    return modes


def nearest_mode(modes: list[Mode], leading: Array) -> Array:
    """The index of the closest mode, for leading coordinates on the last axis."""
    return np.argmin([_distance(mode, leading) for mode in modes], axis=0)


def _distance(mode: Mode, leading: Array) -> Array:
    size = leading.shape[-1]
    root = np.linalg.qr(mode.root[:size].T, mode="r")
    return np.linalg.norm((leading - mode.centre[:size]) @ np.linalg.inv(root), axis=-1)


def _climb(gradient: _Gradient, position: Array, root: Array) -> Mode | None:
    """Newton's method, in coordinates that are whitened again at every step."""
    (log_density,), (slope,) = gradient(position[None])
    if not (log_density > IMPOSSIBLE / 2 and np.isfinite(slope).all()):
        return None
    for _ in range(100 if len(position) else 0):  # every parameter may be a group's own
        curvature = (slope - gradient(position + _NUDGE * root.T)[1]) @ root / _NUDGE
        if not np.isfinite(curvature).all():
            root = root / 4
            continue
        eigenvalues, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        # Away from a mode the curvature may vanish or have the wrong sign.
        eigenvalues = np.maximum(np.abs(eigenvalues), 0.1)
        root = root @ axes / np.sqrt(eigenvalues)
        step = slope @ root
        if np.abs(np.log(eigenvalues)).max() < 0.5 and np.linalg.norm(step) < 2 * _NUDGE:
            break
        for fraction in 0.5 ** np.arange(20):  # backtrack until the density rises
            trial = position + fraction * root @ step
            (new_density,), (new_slope,) = gradient(trial[None])
            if new_density >= log_density and np.isfinite(new_slope).all():
                position, log_density, slope = trial, new_density, new_slope
                break
        else:
            break
    return Mode(position, root, float(log_density + np.linalg.slogdet(root)[1]))
