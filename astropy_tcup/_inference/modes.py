"""Find the posterior's modes, and the curvature at each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._model.data import Array

__all__ = ["Gradient", "Mode", "find_modes", "nearest_mode"]

#: Positions (M, D) to log densities (M,) and gradients (M, D).
Gradient = Callable[[Array], tuple[Array, Array]]

_MIN_SHARE = 0.02  # a mode with less of the best one's mass is ignored


class Mode(NamedTuple):
    """A normal approximation: ``centre + frame @ (unit normals)``."""

    centre: Array  # (D,)
    frame: Array  # (D, D)
    log_mass: float


def find_modes(
    gradient: Gradient, starts: list[tuple[Array, Array]], n_variables: int
) -> list[Mode]:
    """Climb from each (position, rough widths); keep distinct modes, heaviest first.

    The widths may be a whole frame, as in `Mode`. Modes differ if their first
    ``n_variables`` coordinates do: the same relation with another population is no rival.
    """
    found = [
        _climb(gradient, position, np.diag(width) if width.ndim == 1 else width)
        for position, width in starts
    ]
    ranked = sorted((m for m in found if m is not None), key=lambda m: -m.log_mass)
    if not ranked:
        raise ValueError(
            "The posterior density is not finite at the starting point. Check that "
            "the model's parameter values are a sensible guess, and that its bounds "
            "and priors allow it to describe the data."
        )
    modes: list[Mode] = []
    for mode in ranked:
        distinct = all(_distance(kept, mode.centre[:n_variables]) > 3**2 for kept in modes)
        if distinct and mode.log_mass > ranked[0].log_mass + np.log(_MIN_SHARE):
            modes.append(mode)
    return modes


def nearest_mode(modes: list[Mode], variables: Array) -> Array:
    """For relation variables on the last axis, the index of the closest mode."""
    return np.argmin([_distance(mode, variables) for mode in modes], axis=0)


def _distance(mode: Mode, variables: Array) -> Array:
    """Squared Mahalanobis distance, in the leading coordinates."""
    size = variables.shape[-1]
    root = np.linalg.qr(mode.frame[:size].T, mode="r")
    return (((variables - mode.centre[:size]) @ np.linalg.inv(root)) ** 2).sum(axis=-1)


def _climb(gradient: Gradient, position: Array, frame: Array) -> Mode | None:
    """Newton's method, in coordinates that are whitened again at every step."""
    (level,), (slope,) = gradient(position[None])
    if not (level > -1e290 and np.isfinite(slope).all()):
        return None
    nudge = 0.05
    for _ in range(100):
        change = gradient(position + nudge * frame.T)[1] - slope
        curvature = -change @ frame / nudge
        if not np.isfinite(curvature).all():
            frame = frame / 4
            continue
        strengths, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        # Away from a mode the curvature may vanish or have the wrong sign.
        strengths = np.maximum(np.abs(strengths), 0.1)
        frame = frame @ axes / np.sqrt(strengths)
        step = slope @ frame
        settled = np.abs(np.log(strengths)).max() < 0.5
        if settled and step @ step < 0.01:
            break
        for fraction in 0.4 ** np.arange(16):
            trial = position + fraction * frame @ step
            (new_level,), (new_slope,) = gradient(trial[None])
            if new_level >= level and np.isfinite(new_slope).all():
                position, level, slope = trial, new_level, new_slope
                break
        else:
            break
    return Mode(position, frame, float(level + np.linalg.slogdet(frame)[1]))
