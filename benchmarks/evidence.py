"""Fit each published data set, and put the result beside the published one.

python -m benchmarks.evidence [--publish]
"""

import json
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from astropy_tcup import NcupFitter, TcupFitter, TcupWarning

from .nist import MODELS, read_nist
from .real_data import DATA, real_data
from .recipes import draws_of, posterior_of
from .runner import chosen_folder
from .tables import publish

#: A value, and its error or None; or a value with its errors down and up.
Result = tuple[float | None, ...]


class Case(NamedTuple):
    """One fit, and what others found."""

    label: str
    source: str  # of their values
    fitter: type
    settings: dict[str, Any]
    theirs: dict[str, Result]


_PAPER, _REFERENCE = "Martin & Mortlock 2025", "an independent NumPy fit"


def _park(width: str, *values: Result) -> Case:
    names = "intercept", "slope_x", "slope_y", "sigma_68"
    theirs = dict(zip(names, values, strict=True))
    return Case(f"Park's AGN, {width}", _PAPER, TcupFitter, {}, theirs)


#: By the name that `real_data` takes.
CASES = {
    "kelly": Case(
        "Kelly's quasars",
        _PAPER,
        TcupFitter,
        {},
        {"intercept": (3.62, 0.26), "slope": (2.00, 0.33), "sigma_68": (0.08, 0.07)},
    ),
    "park_fwhm": _park(
        "FWHM", (7.51, 0.22), (0.43, 0.06), (0.58, 0.45, 0.44), (0.10, 0.10, 0.03)
    ),
    "park_sigma_line": _park(
        "line dispersion",
        (6.91, 0.31, 0.30),
        (0.43, 0.06, 0.05),
        (1.66, 0.58, 0.57),
        (0.08, 0.08, 0.02),
    ),
    "park_mad": _park(
        "MAD", (7.15, 0.22), (0.42, 0.06, 0.05), (1.65, 0.55), (0.07, 0.07, 0.02)
    ),
    "mcconnell": Case(
        "Black holes",
        "McConnell & Ma 2013, linmix",
        NcupFitter,
        {},
        {"intercept": (8.31, 0.06), "slope": (5.67, 0.33), "sigma_68": (0.40, 0.04)},
    ),
    "mcconnell_types": Case(
        "Black holes by type",
        f"{_REFERENCE} (the published slopes are 5.20 and 5.06)",
        NcupFitter,
        {},
        {
            "intercept[early]": (8.384, 0.055),
            "slope[early]": (5.20, 0.37),
            "sigma_68[early]": (0.34, None),
            "intercept[late]": (8.02, 0.22),
            "slope[late]": (4.9, 1.2),
            "sigma_68[late]": (0.42, None),
        },
    ),
    "sleep": Case(
        "The sleep study",
        "lme4's maximum likelihood",
        NcupFitter,
        {},
        {
            "intercept": (251.4, None),
            "slope": (10.47, None),
            "intercept_spread": (23.8, None),
            "slope_spread": (5.72, None),
            "sigma_68": (25.6, None),
        },
    ),
    "clusters": Case(
        "Mulroy's clusters: gas mass and K-band light",
        f"{_REFERENCE} (the published gas scatter, with selection, is 0.16 ± 0.03)",
        NcupFitter,
        {},
        {
            "slope": (0.95, 0.13),
            "sigma_68": (0.168, 0.042),
            "output1_slope": (0.96, 0.13),
            "output1_sigma_68": (0.128, 0.052),
            "correlation_0_1": (-0.48, 0.35, 0.45),
        },
    ),
    "clusters_four": Case(
        "The same, with temperature and X-ray luminosity",
        _REFERENCE,
        NcupFitter,
        {},
        {"correlation_0_3": (0.90, 0.08, 0.05)},
    ),
    "hosts": Case(
        "Zhang's supernova hosts, from samples of their ages",
        f"{_REFERENCE} (the published slope, with no population, is -0.035 ± 0.007)",
        NcupFitter,
        {"x_prior": "joint", "n_components": 1, "priors": "wide"},
        {"slope": (-0.041, 0.011, 0.014)},
    ),
    "hosts_default": Case(
        "The same, with the default population, which warns",
        "the same",
        NcupFitter,
        {},
        {"slope": (-0.041, 0.011, 0.014)},
    ),
    "ellipticals": Case(
        "Lange's ellipticals, with 1 / Vmax",
        f"hyper.fit's slope, with the sandwich error of {_REFERENCE}",
        NcupFitter,
        {"scatter": "orthogonal"},
        {"slope": (0.382, 0.026)},
    ),
    "planets": Case(
        "Chen's planets and stars",
        f"{_REFERENCE} (the published slopes are 0.279, 0.589, -0.044 and 0.881)",
        NcupFitter,
        {"scatter": "segments"},
        {
            "slope_0": (0.280, 0.010),
            "slope_1": (0.586, 0.035),
            "slope_2": (-0.044, 0.018),
            "slope_3": (0.880, 0.024),
            "knot_0": (0.32, 0.14),
            "knot_1": (2.12, 0.06),
            "knot_2": (4.425, 0.042),
            "sigma_68_0": (0.040, None),
            "sigma_68_1": (0.146, None),
            "sigma_68_2": (0.073, None),
            "sigma_68_3": (0.044, None),
        },
    ),
    "stars": Case(
        "Stars of Cygnus OB1",
        f"{_REFERENCE} (trimmed squares give a slope of 3.05)",
        NcupFitter,
        {"background": True},
        {
            "slope": (2.9, 0.6),
            "sigma_68": (0.37, None),
            "background_fraction": (0.12, None),
        },
    ),
    "lelli": Case(
        "Disc galaxies",
        f"Lelli et al. 2019; the scatter is from {_REFERENCE}",
        NcupFitter,
        {"scatter": "orthogonal"},
        {"slope": (3.85, 0.09), "sigma_orthogonal": (0.026, 0.007)},
    ),
    "cepheids": Case(
        "Riess's Cepheids", _REFERENCE, NcupFitter, {}, {"slope": (-3.297, 0.025)}
    ),
    "cepheids_pooled": Case(
        "The same, with pooled slopes",
        _REFERENCE,
        NcupFitter,
        {},
        {"slope": (-3.296, 0.025)},
    ),
    "supernovae": Case(
        "Scolnic's supernovae",
        _REFERENCE,
        NcupFitter,
        {"sigma_68": 0},
        {"omega_m": (0.297, 0.022)},
    ),
    "xray_detected": Case(
        "X-ray binaries, with no X-ray limits",
        "Crook-Mansour et al. 2026, linmix",
        NcupFitter,
        {},
        {"slope": (0.582, 0.026), "sigma_68": (0.483, None)},
    ),
    "xray": Case(
        "X-ray binaries, all",
        "the same",
        NcupFitter,
        {},
        {"slope": (0.582, 0.026), "sigma_68": (0.483, None)},
    ),
}


def _fits() -> Iterator[tuple[Case, Any, dict[str, Any]]]:
    for name, case in CASES.items():
        yield case, *real_data(name)
    points = json.loads((DATA / "expected.json").read_text())["hogg"]
    theirs = {k: (mid, mid - low, high - mid) for k, (low, mid, high) in points.items()}
    yield Case("Hogg's 20 points", "quadrature", TcupFitter, {}, theirs), *real_data("hogg")
    for name in MODELS:
        x, y, (model, _), *certified = read_nist(name)
        theirs = dict(zip(model.param_names, zip(*certified, strict=True), strict=True))
        # On Rat43, NUTS diverges and advises emcee.
        settings = {"sampler": "emcee"} if name == "Rat43" else {}
        case = Case(name, "NIST, least squares", NcupFitter, settings, theirs)
        yield case, model, {"x": x, "y": y}


def _digits(theirs: Result, error: float) -> int:
    """Two of the error, but no more decimals than were published."""
    given = max(len(f"{number:f}".rstrip("0").split(".")[1]) for number in theirs if number)
    return int(np.clip(1 - np.floor(np.log10(error)), 0, given))


def _text(result: Result, digits: int) -> str:
    value, *errors = (f"{number:.{digits}f}" for number in result if number is not None)
    if len(set(errors)) < 2:
        return " ± ".join([value, *errors[:1]])
    return f"{value} +{errors[1]} -{errors[0]}"


def _call(case: Case, model: Any, data: dict[str, Any]) -> str:
    settings = ", ".join(f"{k}={v!r}".replace("'", '"') for k, v in case.settings.items())
    keywords = "corr", "groups", "vary", "pool", "cov_y", "upper_limit", "object_weights"
    plain = [name for name in ("x", "y", "z", "xerr", "yerr", "zerr") if name in data]
    named = [k for k in data if k in keywords or (k == "yerr" and "xerr" not in data)]
    arguments = [*(k for k in plain if k not in named), *(f"{k}=..." for k in named)]
    fitter = f"{case.fitter.__name__}({settings})"
    name = f"{type(model).__name__}({getattr(model, 'n_knots', '')})"
    name = "[Linear1D(), ...]" if isinstance(model, list) else name
    return f"``{fitter}({name}, {', '.join(arguments)})``"


def rows() -> Iterator[dict[str, str]]:
    """The difference is in their error on our side of their value, or else in ours."""
    for case, model, data in _fits():
        with warnings.catch_warnings(action="ignore", category=TcupWarning):
            fitted = case.fitter(progress=False, **case.settings)(model, **data)
        posterior = posterior_of(fitted)
        checks = posterior.check()
        failed = " and ".join(checks["check"][~checks["passed"]])
        head = f"**{case.label}**, beside {case.source}: {_call(case, model, data)}"
        head += f". ``check()`` fails {failed}." * bool(failed)
        for name, theirs in case.theirs.items():
            low, median, high = np.quantile(draws_of(posterior, name), [0.16, 0.5, 0.84])
            ours, gap = (median, median - low, high - median), median - theirs[0]
            error = (theirs[-1] if gap > 0 else theirs[1]) or (high - low) / 2
            digits = _digits(theirs, (high - low) / 2)
            yield {
                "data, source and call": head,
                "value": name,
                "theirs": _text(theirs, digits),
                "ours": _text(ours, digits),
                "difference": f"{gap / error:z.1f}",
            }
            head = ""


def main() -> None:
    folder = chosen_folder(__doc__)
    if not DATA.is_dir():
        sys.exit("Set TCUP_REFERENCE_DATA to the folder of the published tables.")
    publish(list(rows()), "real_data", folder)


if __name__ == "__main__":
    main()
