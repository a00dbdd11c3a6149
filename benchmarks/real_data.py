"""The paper's real data sets, as arguments for a fit."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from astropy.modeling.models import Linear1D, Planar2D
from astropy.table import Table

#: kelly2007.ecsv, park2017.ecsv and expected.json, which are not ours to distribute.
DATA = Path(
    os.environ.get("TCUP_REFERENCE_DATA", Path(__file__).parents[2] / "shared/data")
)


def real_data(name: str) -> tuple[Any, dict[str, Any]]:
    """A model and keywords for "hogg", "kelly", or "park_" and a line width."""
    if name == "hogg":
        from astroML.datasets import fetch_hogg2010test

        table = fetch_hogg2010test()
        columns = {
            "x": "x",
            "y": "y",
            "xerr": "sigma_x",
            "yerr": "sigma_y",
            "corr": "rho_xy",
        }
        return Linear1D(), {key: table[column] for key, column in columns.items()}
    if name == "kelly":
        table = Table.read(DATA / "kelly2007.ecsv")
        return Linear1D(), {
            "x": table["log_edd"].value,
            "y": table["gamma_x"].value,
            "xerr": table["log_edd_err"].value,
            "yerr": table["gamma_x_err"].value,
        }
    table, width = Table.read(DATA / "park2017.ecsv"), name.removeprefix("park_")
    return Planar2D(), {
        "x": table["log_lum"].value - 44,
        "y": np.log10(table[width].value) - 3,
        "z": table["log_mass"].value,
        "xerr": table["log_lum_err"].value,
        "yerr": table[f"{width}_err"].value / (table[width].value * np.log(10)),
        "zerr": table["log_mass_err"].value,
        "corr": table[f"corr_{width}"].value,
    }
