"""Try every pair of options on a small sample, and write the manual's matrix.

python -m benchmarks.pairs [--publish]
"""

import warnings
import zlib
from itertools import combinations
from typing import Any

import numpy as np
import numpyro.distributions as dist
from astropy import units as u
from astropy.modeling.fitting import ModelsError
from astropy.modeling.models import Linear1D, Polynomial1D
from astropy.uncertainty import Distribution

from astropy_tcup import AsymmetricError, BrokenLine1D, NcupFitter, TcupFitter, TcupWarning

from .recipes import posterior_of
from .runner import make_parser, run_all
from .tables import publish

#: Each option, and a pattern for how a refusal may name it.
OPTIONS = {
    "a curve": "curve|lines and planes",
    "limits on y": "upper_limit",
    "limits on x": r"upper_limit|[Ll]imits? on",
    "selection": "selected_above",
    "fluxes": "yerr",
    "AsymmetricError": "AsymmetricError|asymmetric",
    "corr": "corr",
    "groups": "groups",
    "cov_y": "cov_y",
    "background": "background=True",
    "varying": "varying",
    "orthogonal": "orthogonal",
    "fixed sigma_68": "sigma_68",
    "paper priors": "priors='paper'",
    "joint x_prior": "x_prior",
    "known x_prior": "x_prior",
    "conditional x_prior": "x_prior",
    "yerr function": "function as yerr",
    "vary and pool": "vary|groups",
    "group_inputs": "group_inputs|groups",
    "several outputs": "several outputs",
    "samples of x": "samples",
    "object_weights": "object_weights",
    "a broken line": "BrokenLine1D",
    "segments": "segments|BrokenLine1D",
}
#: Two values of one argument are no pair, and nor is an option with one that it needs.
_ALTERNATIVES = (
    {"varying", "orthogonal", "segments"},
    {"a curve", "a broken line", "segments"},
    {"joint x_prior", "known x_prior", "conditional x_prior"},
    {"fluxes", "yerr function"},
    {"AsymmetricError", "samples of x"},
    {"groups", "vary and pool"},
    {"groups", "group_inputs"},
)
PAIRS = [
    pair
    for pair in combinations(OPTIONS, 2)
    if not any(set(pair) <= values for values in _ALTERNATIVES)
]
_SIZE, _SCATTER, _ERROR = 40, 0.3, 0.05
_SETTINGS = {
    "background": {"background": True},
    "varying": {"scatter": "varying"},
    "orthogonal": {"scatter": "orthogonal"},
    "segments": {"scatter": "segments"},
    "fixed sigma_68": {"sigma_68": _SCATTER},
    "paper priors": {"priors": "paper"},
    "joint x_prior": {"x_prior": "joint"},
    "known x_prior": {"x_prior": dist.Normal()},
    "conditional x_prior": {"x_prior": "conditional"},
}


def is_broken(pair: tuple[str, ...]) -> bool:
    return bool({"a broken line", "segments"} & {*pair})


def true_relation(pair: tuple[str, ...], x: Any) -> Any:
    """It is y = 1 + x, unless a broken line turns upwards at 0.3."""
    return 1 + x + 3 * np.maximum(x - 0.3, 0) * is_broken(pair)


def make_call(pair: tuple[str, ...]) -> tuple[dict[str, Any], Any, dict[str, Any]]:
    """The fitter's settings, the model and the data."""
    rng = np.random.default_rng(zlib.crc32(" ".join(pair).encode()))
    x, groups = rng.normal(size=2 * _SIZE), np.arange(2 * _SIZE) % 5
    first = np.arange(2 * _SIZE)  # the object whose input each one has
    if "group_inputs" in pair:
        first = groups = first % (20 if is_broken(pair) else 10)  # a few for each segment
    y = rng.normal(true_relation(pair, x := x[first]), _SCATTER)
    y += 0.3 * rng.normal(size=5)[groups % 5] * ("groups" in pair)
    y += 0.1 * rng.normal() * ("cov_y" in pair)
    xerr = np.full(len(x), _ERROR)
    if "conditional x_prior" in pair:
        xerr *= np.exp(rng.normal(-x / 2, 0.3))
    x, y = rng.normal([x, y], [xerr, np.full(len(y), _ERROR)])
    x, xerr = x[first], xerr[first]
    rows = np.flatnonzero(y > (0 if "selection" in pair else -np.inf))[:_SIZE]
    x, y, xerr, groups = x[rows], y[rows], xerr[rows], groups[rows]

    model, height, slope = Linear1D(), "intercept", "slope"
    if "a curve" in pair:
        model, height, slope = Polynomial1D(2), "c0", "c1"
    elif is_broken(pair):
        model, height, slope = BrokenLine1D(1), "height", "slope_1"
    data: dict[str, Any] = {"x": x, "y": y, "xerr": xerr}
    for axis, level in (("x", -0.8), ("y", 0.4)):
        if f"limits on {axis}" in pair:
            if data[axis].min() > level:  # as it may be for a few groups
                level = np.median(data[axis])
            data.setdefault("upper_limit", {})[axis] = data[axis] < level
            data[axis] = np.maximum(data[axis], level)
    own = {
        "selection": {"selected_above": 0.0},
        "fluxes": {"y": data["y"] * u.dex(u.Jy), "yerr": 0.04 * 10 ** data["y"] * u.Jy},
        "AsymmetricError": {"xerr": AsymmetricError(0.9 * xerr, 1.1 * xerr)},
        "corr": {"corr": 0.2},
        "object_weights": {"object_weights": 1 + np.arange(_SIZE) % 3},
        "groups": {"groups": groups},
        "vary and pool": {"groups": groups, "vary": height, "pool": slope},
        "group_inputs": {"groups": groups, "group_inputs": "x"},
        "cov_y": {"cov_y": _ERROR**2 * np.eye(_SIZE) + 0.1**2},
        "yerr function": {"yerr": lambda y: np.hypot(0.8 * _ERROR, 0.02 * y)},
    }
    data |= {} if "cov_y" in pair else {"yerr": _ERROR}
    settings: dict[str, Any] = {"progress": False}
    for name in pair:
        data, settings = data | own.get(name, {}), settings | _SETTINGS.get(name, {})
    if "samples of x" in pair:  # they are skewed
        offsets = data.pop("xerr")[:, None] * (rng.gamma(4, 1 / 2, (_SIZE, 500)) - 2)
        data["x"] = Distribution(data["x"][:, None] + offsets)
    if "several outputs" in pair:
        return settings, [model, Linear1D()], _with_second_output(data, x, rng)
    return settings, model, data


def _with_second_output(data: dict[str, Any], x: Any, rng: Any) -> dict[str, Any]:
    """It is plain, and a fifth of its values are missing."""
    second = np.ma.MaskedArray(rng.normal(-x, _SCATTER), rng.random(len(x)) < 0.2)
    others = {"y": second, "yerr": _ERROR, "selected_above": None, "corr": None}
    data = data | {name: [data[name], others[name]] for name in others.keys() & data.keys()}
    if "y" in (limits := data.get("upper_limit", {})):
        data["upper_limit"] = limits | {"y": [limits["y"], None]}
    return data


def attempt(pair: tuple[str, ...], fitter: type) -> Any:
    """The posterior, or the error that refused it."""
    settings, model, data = make_call(pair)
    try:
        with warnings.catch_warnings(action="ignore", category=TcupWarning):
            return posterior_of(fitter(**settings)(model, **data))
    except (ValueError, ModelsError) as error:
        return error


def _outcome(pair: tuple[str, ...], fitter: type) -> str:
    posterior = attempt(pair, fitter)
    if isinstance(posterior, Exception):
        return "refused"
    return "converged" if posterior.fit_info["converged"] else "not converged"


def run_one(study: str, index: int) -> dict[str, Any]:
    pair = tuple(study.split("|"))
    outcomes = [_outcome(pair, fitter) for fitter in (NcupFitter, TcupFitter)]
    return {"study": study, "index": index, "outcomes": outcomes}


def _mark(result: dict[str, Any]) -> str:
    match result["outcomes"]:
        case ["refused", "refused"]:
            return "no"
        case ["converged", "converged"]:
            return "\N{CHECK MARK}"
    raise RuntimeError(f"A pair of options neither works nor is refused: {result}")


def main() -> None:
    counts = {"|".join(pair): 1 for pair in PAIRS}
    results, folder = run_all(run_one, counts, make_parser(__doc__).parse_args(), "pairs")
    marks, names = dict(zip(PAIRS, map(_mark, results), strict=True)), list(OPTIONS)
    rows = [
        {"option": f"{number} {name}"}
        | {str(k): marks.get((other, name), "") for k, other in enumerate(names[:-1], 1)}
        for number, name in enumerate(names, 1)
    ]
    publish(rows, "pairs", folder)


if __name__ == "__main__":
    main()
