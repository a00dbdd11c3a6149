"""Draw the figures of the pages on a background and on the scatter's forms.

python -m benchmarks.figures
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from astropy_tcup import DataWarning, TcupFitter, plot

from . import recipes

FOLDER = Path(__file__).parents[1] / "docs/measured"


def main() -> None:
    rng = np.random.default_rng(0)
    cases = {
        "background": (
            {"background": True},
            recipes.interlopers(rng, 0.3, "clump", size=60),
        ),
        "varying": ({"scatter": "varying"}, recipes.fan(rng, 0.6)),
        "orthogonal": (
            {"scatter": "orthogonal"},
            recipes.perpendicular(rng, 0.8, 0.01, 0.4),
        ),
    }
    for name, (settings, (model, data, _)) in cases.items():
        if name == "background":  # or the default fit could choose either line
            data["y"] = rng.normal(data["y"], 0.6)
        ((option, value),) = settings.items()
        fits = {f"{option}={value!r}": TcupFitter(**settings)(model, **data)}
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            fits["default"] = TcupFitter()(model, **data)
        figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
        plot.fit(fits, ax=ax, outliers=None)
        if name == "orthogonal":
            ax.set_aspect("equal", "datalim")
        figure.savefig(FOLDER / f"{name}.png", dpi=100)


if __name__ == "__main__":
    main()
