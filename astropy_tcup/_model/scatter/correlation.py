"""The correlation of the intrinsic scatter between M outputs.

    covariance[j, k] = correlation[j, k] sigma_68[j] sigma_68[k]
    correlation      ~ LKJ(1)

That prior is uniform over all correlation matrices (Lewandowski, Kurowicka & Joe 2009).
"""

from dataclasses import dataclass
from itertools import combinations

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ..arrays import AnyArray, Array
from ..data import Scaling
from ..part import Declaration, Part, Values
from ..trees import compiled_in


def correlation_name(first: int, second: int) -> str:
    """Of the correlation between two outputs."""
    return f"correlation_{min(first, second)}_{max(first, second)}"


def correlation_factor(name: str, size: int) -> AnyArray:
    """Sample the Cholesky factor of a correlation matrix whose prior is LKJ(1).

    Its partial correlations are independent, and each has a beta distribution. NumPyro's
    `LKJCholesky` is the same prior, but XLA cannot compile it into the sampler's single
    function; see products.py.
    """
    if size == 1:
        return jnp.ones((1, 1))
    rows, columns = np.tril_indices(size, -1)
    shape = (size - columns) / 2
    shares = numpyro.sample(f"{name}.partial", dist.Beta(shape, shape).to_event(1))
    places = np.eye(size)[:, None, rows] * np.eye(size)[:, columns]
    partial = (places * (2 * shares - 1)).sum(axis=-1) + np.eye(size)
    # Each entry takes its share of the length that those before it leave in its row.
    log_left = (places * jnp.log(4 * shares * (1 - shares))).sum(axis=-1) / 2
    return partial * jnp.exp((log_left[:, None] * np.tri(size, k=-1)).sum(axis=-1))


@dataclass(frozen=True)
class ScatterCorrelation(Part):
    """It has a parameter for each pair of outputs."""

    size: int = compiled_in()

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(self.size), 2))

    def declarations(self) -> tuple[Declaration, ...]:
        return tuple(
            Declaration(correlation_name(j, k), rf"$\rho_{{{j}{k}}}$")
            for j, k in self.pairs
        )

    def sample(self, values: Values, scaling: Scaling) -> Values:
        factor = correlation_factor("correlation", self.size)
        matrix = (factor[:, None] * factor).sum(axis=-1)
        own = {correlation_name(j, k): matrix[j, k] for j, k in self.pairs}
        return {name: numpyro.deterministic(name, value) for name, value in own.items()}

    def matrices(self, draws: Values, count: int) -> Array:
        """(count, M, M), for that many draws."""
        matrices = np.tile(np.eye(self.size), (count, 1, 1))
        for j, k in self.pairs:
            matrices[:, j, k] = matrices[:, k, j] = draws[correlation_name(j, k)]
        return matrices
