"""Fit each published data set, and put the result beside the published one.

Values from our own independent NumPy fits go in a second table.

python -m benchmarks.evidence [--publish]
"""

import json
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from astropy_tcup import NcupFitter, TcupFitter

from .nist import MODELS, read_nist
from .real_data import DATA, real_data
from .recipes import draws_of, posterior_of
from .runner import chosen_folder
from .tables import publish

#: A value, and its error or None; or a value with its errors down and up.
Result = tuple[float | None, ...]


class Case(NamedTuple):
    """One fit, and what to compare it with."""

    label: str
    fitter: type
    settings: dict[str, Any]
    source: str  # who published the next values
    published: dict[str, Result]
    reference: dict[str, Result]  # from an independent fit that nobody has published


_PAPER, _AS_PAPER = "Martin & Mortlock 2025", {"priors": "paper"}
_XRAY = (
    "Crook-Mansour et al. 2026, linmix",
    {"slope": (0.582, 0.026), "sigma_68": (0.483, None)},
)
_AGES = "Zhang et al. 2021, with no population", {"slope": (-0.035, 0.007)}


def _park(width: str, *values: Result) -> Case:
    names = "intercept", "slope_x", "slope_y", "sigma_68"
    published = dict(zip(names, values, strict=True))
    return Case(f"Park's AGN, {width}", TcupFitter, _AS_PAPER, _PAPER, published, {})


def _bare(**values: float) -> dict[str, Result]:
    """Values that come without errors."""
    return {name: (value, None) for name, value in values.items()}


#: By the name that `real_data` takes.
CASES = {
    "kelly": Case(
        "Kelly's quasars",
        TcupFitter,
        _AS_PAPER,
        _PAPER,
        {"intercept": (3.62, 0.26), "slope": (2.00, 0.33), "sigma_68": (0.08, 0.07)},
        {},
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
        NcupFitter,
        {},
        "McConnell & Ma 2013, linmix",
        {"intercept": (8.31, 0.06), "slope": (5.67, 0.33), "sigma_68": (0.40, 0.04)},
        {},
    ),
    "mcconnell_types": Case(
        "Black holes by type",
        NcupFitter,
        {},
        "McConnell & Ma 2013",
        {"slope[early]": (5.20, None), "slope[late]": (5.06, None)},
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
        NcupFitter,
        {},
        "lme4's maximum likelihood",
        _bare(
            intercept=251.4,
            slope=10.47,
            intercept_spread=23.8,
            slope_spread=5.72,
            sigma_68=25.6,
        ),
        {},
    ),
    "clusters": Case(
        "Clusters' gas mass and K-band light",
        NcupFitter,
        {},
        "Mulroy et al. 2019, who model the selection",
        {"sigma_68": (0.16, 0.03)},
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
        NcupFitter,
        {},
        "",
        {},
        {"correlation_0_3": (0.90, 0.08, 0.05)},
    ),
    "hosts": Case(
        "Supernova hosts, from samples of their ages",
        NcupFitter,
        {},
        *_AGES,
        {"slope": (-0.041, 0.011, 0.014)},
    ),
    "ellipticals": Case(
        "Ellipticals, with 1 / Vmax",
        NcupFitter,
        {"scatter": "orthogonal", "x_prior": "xd"},
        "hyper.fit, whose error is not a sandwich estimate",
        {"slope": (0.382, 0.006)},
        {"slope": (0.382, 0.026)},
    ),
    "planets": Case(
        "Planets and stars",
        NcupFitter,
        {"scatter": "segments"},
        "Chen & Kipping 2017, as others quote them",
        _bare(slope_0=0.279, slope_1=0.589, slope_2=-0.044, slope_3=0.881),
        {
            "slope_0": (0.280, 0.010),
            "slope_1": (0.586, 0.035),
            "slope_2": (-0.044, 0.018),
            "slope_3": (0.880, 0.024),
            "knot_0": (0.32, 0.14),
            "knot_1": (2.12, 0.06),
            "knot_2": (4.425, 0.042),
            **_bare(sigma_68_0=0.040, sigma_68_1=0.146, sigma_68_2=0.073, sigma_68_3=0.044),
        },
    ),
    "stars": Case(
        "Stars of Cygnus OB1",
        NcupFitter,
        {"background": True},
        "Rousseeuw & Leroy 1987, trimmed squares",
        _bare(slope=3.05),
        {"slope": (2.9, 0.6), **_bare(sigma_68=0.37, background_fraction=0.12)},
    ),
    "lelli": Case(
        "Disc galaxies",
        NcupFitter,
        {"scatter": "orthogonal", "x_prior": "xd"},
        "Lelli et al. 2019",
        {"slope": (3.85, 0.09)},
        {"slope": (3.843, 0.087), "sigma_orthogonal": (0.026, 0.007)},
    ),
    "cepheids": Case(
        "Riess's Cepheids", NcupFitter, {}, "", {}, {"slope": (-3.297, 0.025)}
    ),
    "cepheids_pooled": Case(
        "The same, with pooled slopes", NcupFitter, {}, "", {}, {"slope": (-3.296, 0.025)}
    ),
    "supernovae": Case(
        "Scolnic's supernovae",
        NcupFitter,
        {"sigma_68": 0},
        "",
        {},
        {"omega_m": (0.297, 0.022)},
    ),
    "xray_detected": Case(
        "X-ray binaries, with no X-ray limits", NcupFitter, {}, *_XRAY, {}
    ),
    "xray": Case("X-ray binaries, all", NcupFitter, {}, *_XRAY, {}),
}


def _fits() -> Iterator[tuple[Case, Any, dict[str, Any]]]:
    for name, case in CASES.items():
        yield case, *real_data(name)
    points = json.loads((DATA / "expected.json").read_text())["hogg"]
    exact = {k: (mid, mid - low, high - mid) for k, (low, mid, high) in points.items()}
    label = "Hogg's 20 points, by quadrature with the paper's model"
    yield Case(label, TcupFitter, _AS_PAPER, "", {}, exact), *real_data("hogg")
    for name in MODELS:
        x, y, (model, _), *certified = read_nist(name)
        theirs = dict(zip(model.param_names, zip(*certified, strict=True), strict=True))
        # On Rat43, NUTS diverges and advises emcee.
        settings = {"sampler": "emcee"} if name == "Rat43" else {}
        case = Case(name, NcupFitter, settings, "NIST, least squares", theirs, {})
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


def _fitter(case: Case) -> str:
    settings = ", ".join(f"{k}={v!r}".replace("'", '"') for k, v in case.settings.items())
    return f"``{case.fitter.__name__}({settings})``"


def _beside(posterior: Any, name: str, theirs: Result) -> tuple[Result, str, int]:
    """Our value, its distance from theirs, and the digits to print.

    The distance is in their error on our side of their value, or else in ours.
    """
    low, median, high = np.quantile(draws_of(posterior, name), [0.16, 0.5, 0.84])
    ours, gap = (median, median - low, high - median), median - theirs[0]
    error = (theirs[-1] if gap > 0 else theirs[1]) or (high - low) / 2
    return ours, f"{gap / error:z.1f}", _digits(theirs, min(error, (high - low) / 2))


def _rows(
    head: str, posterior: Any, default: Any, values: dict[str, Result]
) -> Iterator[dict[str, str]]:
    for name, theirs in values.items():
        ours, difference, digits = _beside(posterior, name, theirs)
        usual, usual_difference, _ = _beside(default, name, theirs)
        yield {
            "data and fit": head,
            "value": name,
            "theirs": _text(theirs, digits),
            "ours": _text(ours, digits),
            "difference": difference,
            "default call": f"{_text(usual, digits)} ({usual_difference})",
        }
        head = ""


def _default_fit(case: Case, model: Any, data: dict[str, Any]) -> Any:
    """``TcupFitter()``, with only the settings that say which relation is wanted."""
    settings = {k: v for k, v in case.settings.items() if k in ("scatter", "sampler")}
    with warnings.catch_warnings(action="ignore"):
        return posterior_of(TcupFitter(progress=False, **settings)(model, **data))


def main() -> None:
    folder = chosen_folder(__doc__)
    if not DATA.is_dir():
        sys.exit("Set TCUP_REFERENCE_DATA to the folder of the further tables.")
    published, reference = [], []
    for case, model, data in _fits():
        with warnings.catch_warnings(record=True, action="always") as caught:
            fitted = case.fitter(progress=False, **case.settings)(model, **data)
        posterior = posterior_of(fitted)
        checks, notes = posterior.check(), f": {_fitter(case)}."
        if kinds := sorted({warning.category.__name__ for warning in caught}):
            notes += f" It gives a {' and a '.join(kinds)}."
        if failed := " and ".join(checks["check"][~checks["passed"]]):
            notes += f" ``check()`` fails {failed}."
        head, default = f"**{case.label}**", _default_fit(case, model, data)
        for whose, own in (("It", posterior), ("The default call", default)):
            if added := own.fit_info["added"]:
                notes += f" {whose} adds {' and '.join(f'``{name}``' for name in added)}."
        published += _rows(
            f"{head}, beside {case.source}{notes}", posterior, default, case.published
        )
        reference += _rows(head + notes, posterior, default, case.reference)
    publish(published, "real_data", folder)
    publish(reference, "cross_checks", folder)


if __name__ == "__main__":
    main()
