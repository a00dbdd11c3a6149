"""The Voigt profile in JAX, by Weideman's (1994) series for the Faddeeva function."""

import jax
import jax.numpy as jnp
import numpy as np

_TERMS = 32  # good to 1e-12 of the peak
_LENGTH = np.sqrt(_TERMS / np.sqrt(2))
_ANGLES = np.pi * np.arange(1 - 2 * _TERMS, 2 * _TERMS) / (2 * _TERMS)
_NODES = _LENGTH * np.tan(_ANGLES / 2)
_SERIES = (
    np.cos(np.outer(np.arange(_TERMS, 0, -1), _ANGLES))
    @ (np.exp(-(_NODES**2)) * (_LENGTH**2 + _NODES**2))
    / (4 * _TERMS)
)


def _faddeeva(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The real and imaginary parts of w(x + i y), for y >= 0."""
    size = 1 / ((_LENGTH + y) ** 2 + x**2)
    inverse = (_LENGTH + y) * size, x * size  # 1 / (L - i z)
    ratio = 2 * _LENGTH * inverse[0] - 1, 2 * _LENGTH * inverse[1]
    # Division by the ratio's real quadratic sums a real series in real numbers.
    twice, norm = 2 * ratio[0], ratio[0] ** 2 + ratio[1] ** 2
    first, second = _SERIES[:2]
    for term in _SERIES[2:]:
        first, second = second + twice * first, term - norm * first
    real, imaginary = 2 * (first * ratio[0] + second), 2 * first * ratio[1]
    for shift in (1 / np.sqrt(np.pi), 0.0):
        real, imaginary = (
            real * inverse[0] - imaginary * inverse[1] + shift,
            real * inverse[1] + imaginary * inverse[0],
        )
    return real, imaginary


@jax.custom_jvp
def _real_part(x: jax.Array, y: jax.Array) -> jax.Array:
    return _with_slopes(x, y)[0]


def _with_slopes(x: jax.Array, y: jax.Array) -> tuple[jax.Array, ...]:
    real, imaginary = _faddeeva(x, jnp.abs(y))
    # Below the real axis, w(z) = 2 exp(-z**2) - w(-z).
    height = 2 * jnp.exp(jnp.where(y < 0, y**2 - x**2, 0.0))
    real = jnp.where(y < 0, height * jnp.cos(2 * x * y) - real, real)
    imaginary = jnp.where(y < 0, imaginary - height * jnp.sin(2 * x * y), imaginary)
    by_x = 2 * (y * imaginary - x * real)
    return real, by_x, 2 * (x * imaginary + y * real) - 2 / np.sqrt(np.pi)


@_real_part.defjvp
def _real_part_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    value, by_x, by_y = _with_slopes(*primals)
    return value, by_x * tangents[0] + by_y * tangents[1]


def voigt_profile(x: jax.Array, sigma: jax.Array, gamma: jax.Array) -> jax.Array:
    """As ``scipy.special.voigt_profile``."""
    scale = 1 / (np.sqrt(2) * sigma)
    return (
        _real_part(*jnp.broadcast_arrays(x * scale, gamma * scale)) * scale / np.sqrt(np.pi)
    )
