"""Three hard curves from NIST's Statistical Reference Datasets, with certified values."""

# astropy would read the annotations of a custom model as units.
# ruff: noqa: ANN001, ANN201

import re
from typing import Any, NamedTuple

import numpy as np
from astropy.modeling.models import custom_model

from .real_data import DATA


@custom_model
def BoxBOD(x, b1=1.0, b2=1.0):
    """A rise to a plateau."""
    return b1 * (1 - np.exp(-b2 * x))


@custom_model
def MGH09(x, b1=1.0, b2=1.0, b3=1.0, b4=1.0):
    """A ratio of quadratics."""
    return b1 * (x**2 + x * b2) / (x**2 + x * b3 + b4)


@custom_model
def Rat43(x, b1=1.0, b2=1.0, b3=1.0, b4=1.0):
    """A sigmoid."""
    return b1 / (1 + np.exp(b2 - b3 * x)) ** (1 / b4)


MODELS = {"BoxBOD": BoxBOD, "MGH09": MGH09, "Rat43": Rat43}


class Problem(NamedTuple):
    """The content of one file."""

    x: Any
    y: Any
    starts: list[Any]  # models, the far one first
    certified: Any
    errors: Any


def read_nist(name: str) -> Problem:
    """From ``nist_<name>.dat`` among the reference data."""
    lines = (DATA / f"nist_{name}.dat").read_text().splitlines()
    rows = [line.split("=")[1].split() for line in lines if re.match(r"\s*b\d =", line)]
    *starts, certified, errors = np.array(rows, float).T
    y, x = np.loadtxt(lines[60:]).T
    return Problem(x, y, [MODELS[name](*start) for start in starts], certified, errors)
