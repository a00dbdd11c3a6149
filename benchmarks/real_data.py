"""Real data sets, as arguments for a fit."""

import os
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from astropy.modeling import custom_model
from astropy.modeling.models import Linear1D, Planar2D
from astropy.table import Table
from astropy.uncertainty import Distribution

from astropy_tcup import BrokenLine1D

#: Further tables and reference results, which are not ours to distribute.
DATA = Path(os.environ.get("TCUP_REFERENCE_DATA", os.devnull)).resolve()


def published(name: str) -> Table:
    """A table that comes with the package, or else one of the further ones."""
    own = files("astropy_tcup") / "data" / f"{name}.ecsv"
    return Table.read(str(own if own.is_file() else DATA / own.name))


def _other_line(name: str) -> dict[str, Any]:
    if name == "stars":
        table = published("stars_cyg_ob1")
        return {"x": table["log_te"], "y": table["log_light"]}
    if name == "lelli":
        table = published("lelli2019")
        table = table[table["v_flat"] > 0]
        return {
            "x": np.log10(table["v_flat"]),
            "y": table["log_mass"],
            "xerr": table["v_flat_err"] / (table["v_flat"] * np.log(10)),
            "yerr": table["log_mass_err"],
        }
    table, data = published("mcconnell2013"), {}
    for axis, column, unit in (("x", "sigma", 200), ("y", "mbh", 1)):
        error = (table[f"{column}_plus"] + table[f"{column}_minus"]) / 2
        data[axis] = np.log10(table[column] / unit)
        data[f"{axis}err"] = error / (table[column] * np.log(10))
    return data


def _xray_binaries(whole: bool) -> dict[str, Any]:
    """Errors are to first order in the logs, as in the published fit."""
    table = published("xray_binaries")
    table = table[whole | (table["Lx_uplim_bool"] == 0)]
    flags = {"x": table["Lx_uplim_bool"].value, "y": table["Lr_uplim_bool"].value}
    across = (table["Lx_unc_l"] + table["Lx_unc_u"]) / 2 * (1 - flags["x"])
    return {
        "x": np.log10(table["Lx"].value / 5.47e35),
        "y": np.log10(table["Lr"].value / 4.54e28),
        "xerr": (across / table["Lx"]).value / np.log(10),
        "yerr": (table["Lr_unc"] / table["Lr"]).value / np.log(10),
        "upper_limit": flags,
    }


@custom_model  # astropy would read annotations as units
def hubble_diagram(z, omega_m=0.5, offset=20.0):  # noqa: ANN001, ANN201
    """Magnitudes in a flat universe with a cosmological constant."""
    nodes = zip(*np.polynomial.legendre.leggauss(6), strict=True)
    distance = sum(
        w / np.sqrt(1 + omega_m * ((1 + z * (1 + t) / 2) ** 3 - 1)) for t, w in nodes
    )
    return offset + 5 * np.log10((1 + z) * z * distance / 2)


def _cepheids() -> dict[str, Any]:
    table = published("riess2022")
    return {
        "x": np.log10(table["period"].value) - 1,
        "y": table["h"].value - 0.386 * table["v_i"].value,
        "yerr": table["h_err"].value,
        "groups": table["host"],
    }


def _clusters(names: tuple[str, ...]) -> tuple[Any, dict[str, Any]]:
    """Natural logarithms, whose errors are the mean bar over the value."""
    table = published("mulroy2019")

    def logs(name: str) -> tuple[Any, Any]:
        value, plus, minus = (
            np.ma.asarray(table[name + end].data) for end in ("", "_plus", "_minus")
        )
        return np.ma.log(value), (plus + minus) / (2 * value)

    (x, xerr), (y, yerr) = logs("m_wl"), map(list, zip(*map(logs, names), strict=True))
    data = {"x": x - np.log(7), "y": y, "xerr": xerr, "yerr": yerr}
    return [Linear1D() for _ in names], data


def _supernova_hosts() -> dict[str, Any]:
    """Samples of each local age, drawn from the three Gaussians that were published."""
    table, rng = published("zhang2021"), np.random.default_rng(0)
    ages = []
    for row in table:
        own = rng.choice(3, 4000, p=row["local_weight"] / row["local_weight"].sum())
        ages.append(rng.normal(row["local_mean"][own], row["local_std"][own]))
    return {"x": Distribution(ages), "y": table["hr"].value, "yerr": table["hr_err"].value}


def _ellipticals() -> dict[str, Any]:
    table = published("lange2015")
    columns = {"x": "log_mass", "y": "log_re", "xerr": "log_mass_err", "yerr": "log_re_err"}
    data = {name: table[column].value for name, column in columns.items()}
    return data | {"object_weights": table["weight"].value}


def _planets() -> dict[str, Any]:
    """Logarithms in the Earth's units, with errors to first order."""
    table, data = published("chen2017"), {}
    for axis, column in (("x", "mass"), ("y", "radius")):
        data[axis] = np.log10(table[column].value)
        data[f"{axis}err"] = (table[f"{column}_err"] / table[column]).value / np.log(10)
    return data


def real_data(name: str) -> tuple[Any, dict[str, Any]]:
    """A model and keywords for a data set. Park's are "park_" and a line width."""
    if name in ("stars", "lelli", "mcconnell"):
        return Linear1D(), _other_line(name)
    if name in ("xray", "xray_detected"):
        return Linear1D(), _xray_binaries(name == "xray")
    if name == "mcconnell_types":
        late = published("mcconnell2013")["morph"] == "S"
        types = {"groups": np.where(late, "late", "early"), "vary": True}
        return Linear1D(), _other_line("mcconnell") | types
    if name in ("clusters", "clusters_four"):
        return _clusters(("m_gas", "lk", *["kt", "lx_ce"] * (name == "clusters_four")))
    if name == "hosts":
        return Linear1D(), _supernova_hosts()
    if name == "planets":
        return BrokenLine1D(3), _planets()
    if name == "ellipticals":
        return Linear1D(), _ellipticals()
    if name == "cepheids":
        return Linear1D(), _cepheids()
    if name == "cepheids_pooled":
        return Linear1D(), _cepheids() | {"pool": ["slope", "intercept"]}
    if name == "sleep":
        table = published("sleepstudy")
        data = {"x": table["days"].value, "y": table["reaction"].value}
        return Linear1D(), data | {
            "groups": table["subject"],
            "pool": ["slope", "intercept"],
        }
    if name == "supernovae":
        table = published("scolnic2018")
        return hubble_diagram(), {"x": table["z"], "y": table["mag"], "cov_y": table["cov"]}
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
        table = published("kelly2007")
        return Linear1D(), {
            "x": table["log_edd"].value,
            "y": table["gamma_x"].value,
            "xerr": table["log_edd_err"].value,
            "yerr": table["gamma_x_err"].value,
        }
    table, width = published("park2017"), name.removeprefix("park_")
    return Planar2D(), {
        "x": table["log_lum"].value - 44,
        "y": np.log10(table[width].value) - 3,
        "z": table["log_mass"].value,
        "xerr": table["log_lum_err"].value,
        "yerr": table[f"{width}_err"].value / (table[width].value * np.log(10)),
        "zerr": table["log_mass_err"].value,
        "corr": table[f"corr_{width}"].value,
    }
