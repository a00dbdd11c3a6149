"""Time the fused form of the t likelihood beside the plain one.

    python -m benchmarks.quadrature

The plain form must fix its number of nodes to be compiled. It gets 32, which is enough
for these data, though not for a far outlier.
"""

import time
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from astropy_tcup import TcupFitter
from astropy_tcup._model.scatter import Scatter
from astropy_tcup._model.scatter.quadrature import nodes
from astropy_tcup._model.scatter.student import Student

from . import recipes


@dataclass(frozen=True)
class PlainStudent(Student):
    family = "plain student"
    log_likelihood = Scatter.log_likelihood

    def mixture(
        self, shape: Any, residual: Any, variance: Any, tail: bool, xp: ModuleType
    ) -> tuple[Any, Any]:
        return nodes(shape, residual, variance, tail, xp, count=32)


class PlainFitter(TcupFitter):
    _family = PlainStudent.family


def main() -> None:
    for size in (39, 1000):
        model, data, _ = recipes.t_scatter(np.random.default_rng(0), size)
        seconds, slopes = np.zeros((6, 2)), np.zeros(2)
        for repeat, kind in np.ndindex(6, 2):
            start = time.perf_counter()
            slopes[kind] = (TcupFitter, PlainFitter)[kind]()(model, **data).slope.value
            seconds[repeat, kind] = time.perf_counter() - start
        fused, plain = np.median(seconds[1:], axis=0)  # the first compiles
        print(f"N = {size}: {fused:.2f} s fused, {plain:.2f} s plain; slopes {slopes}")


if __name__ == "__main__":
    main()
