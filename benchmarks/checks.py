"""Measure the false alarms and the power of ``check()``, and test ``correlation()``.

    python -m benchmarks.checks [--sets N] [--publish]

Like the calibration, it picks up where it was stopped.
"""

import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from astropy_tcup import NcupFitter, TcupFitter, TcupWarning

from . import curves, faults, recipes, shared, surveys
from .recipes import Rng, Simulation
from .runner import make_parser, run_all
from .tables import publish

Rows = list[dict[str, Any]]
_FITTERS = {"t-cup": TcupFitter, "n-cup": NcupFitter}
_SETS = {15: 50, 150: 50, 5000: 10}  # for each number of objects
_HEAVY = {"fitter": "t-cup"}
#: Samples that the fit describes: a recipe, and the fitter's settings.
SOUND: dict[str, tuple[Callable[..., Simulation], dict[str, Any]]] = {
    "n-cup": (faults.plain, {}),
    "t-cup, nu = 4": (partial(faults.plain, nu=4), _HEAVY),
    "t-cup, normal scatter": (faults.plain, _HEAVY),
    "errors 3 times too large": (partial(faults.overstated, factor=3), {}),
    "a plane": (faults.plane, {}),
    "a curve": (curves.decay, {}),
    "a parabola, sigma_68=0": (faults.errors_alone, {"sigma_68": 0}),
    "limits": (faults.censored, {}),
    "limits on both axes": (surveys.limits_on_both, {}),
    "selection": (surveys.selected, {}),
    "fluxes at S/N 5": (partial(surveys.noisy_fluxes, ratio=5), {}),
    "groups": (faults.grouped, {}),
    "cov_y": (shared.correlated, {}),
    "background": (partial(recipes.interlopers, share=0.1), {"background": True}),
    "varying": (partial(recipes.fan, rate=0.6), {"scatter": "varying"}),
    "orthogonal": (partial(recipes.perpendicular, slope=1), {"scatter": "orthogonal"}),
}
#: Samples with a fault, and the fitters that it can mislead.
FLAWED = {
    "a bend": (faults.bent, _FITTERS),
    "a fan": (faults.fan, _FITTERS),
    "outliers": (faults.outliers, ["n-cup"]),
    "a cloud": (faults.cloud, ["t-cup"]),
    "a sharp cut": (faults.unstated_cut, _FITTERS),
    "a soft cut": (partial(faults.unstated_cut, width=0.2), ["n-cup"]),
    "not in logs": (faults.unlogged, ["n-cup"]),
    "a far clump": (faults.far_clump, _FITTERS),
}
#: For a true correlation of 0.8: the inputs' parent and errors, N, and the settings.
CORRELATED = {
    "normal x, N = 15": ("normal", 0.0, 15, {}),
    "normal x, N = 100": ("normal", 0.1, 100, {}),
    "uniform x, N = 100": ("uniform", 0.1, 100, {}),
    "exponential x, N = 100": ("exponential", 0.0, 100, {}),
    "xerr 0.5, joint, N = 100": ("normal", 0.5, 100, {"x_prior": "joint"}),
}
_BIASED = 3.0  # sigmas


def fit(simulation: Simulation, seed: int, fitter: str = "n-cup", **settings: Any) -> Any:
    """With nothing added. A quarter of the usual draws are more than the checks use."""
    settings = {"adapt": False, "x_prior": "xd"} | settings
    with warnings.catch_warnings(action="ignore", category=TcupWarning):
        own = _FITTERS[fitter](seed=seed, draws=250, progress=False, **settings)
        return own(simulation.model, **simulation.data).posterior


def false_alarms(rng: Rng, seed: int, name: str, size: str) -> dict[str, Any]:
    recipe, settings = SOUND[name]
    table = fit(recipe(rng, size=int(size)), seed, **settings).check()
    return {"failed": table["check"][~table["passed"]].tolist()}


def _described(posterior: Any, inputs: Any) -> Any:
    """Draws of the relation and of its scatter's log, at these inputs."""
    width = np.log(posterior["sigma_68"])[:, None] + 0 * inputs
    if "sigma_slope" in posterior:
        width += np.outer(
            posterior["sigma_slope"], inputs - posterior.fit_info["sigma_pivot"]
        )
    return np.stack([posterior.predict(inputs), width])


def power(rng: Rng, seed: int, name: str, fitter: str) -> dict[str, Any]:
    sample, remedy = FLAWED[name][0](rng)
    before = fit(sample, seed, fitter)
    after = fit(remedy.simulation, seed, **({"fitter": fitter} | remedy.settings))
    inputs = np.quantile(sample.data["x"], [0.05, 0.5, 0.95])
    wrong = _described(before, inputs)
    if name == "not in logs":  # at the middle input, which the fan does not bias
        (line, width), (log_line, log_width) = (
            _described(own, place)
            for own, place in ((before, inputs[1:2]), (after, np.log10(inputs[1:2])))
        )
        wrong = np.stack([line, line - np.exp(width)])
        right = 10 ** np.stack([log_line, log_line - np.exp(log_width)])
    else:
        right = _described(after, inputs)
    shift = np.abs(np.median(wrong, axis=1) - np.median(right, axis=1)) / wrong.std(axis=1)
    table = before.check()
    (row,) = table[table["check"] == remedy.check]
    return {
        "check": remedy.check,
        "biased": bool(shift.max() > _BIASED),
        "found": not row["passed"],
        "first": not row["passed"] and "start there" not in row["advice"],
        "any": not table["passed"].all(),
        "cured": bool(after.check()["passed"].all()),
    }


def correlation(rng: Rng, seed: int, name: str, _: str) -> dict[str, Any]:
    parent, xerr, size, settings = CORRELATED[name]
    x = recipes.true_inputs(rng, parent, size)
    x /= 1.7 / np.sqrt(3) if parent == "uniform" else 1.0  # to a variance of exactly 1
    bars = np.full(size, xerr), np.full(size, 0.2)
    sample = recipes.observed_line(
        rng, x, rng.normal(0, 0.6, size), *bars, intercept=0, slope=0.8
    )
    draws = fit(sample, seed, priors="wide", **settings).correlation()
    return {"median": np.median(draws), "rank": np.mean(draws < 0.8)}


_KINDS = {function.__name__: function for function in (power, correlation, false_alarms)}


def run_one(study: str, index: int) -> dict[str, Any]:
    """One data set, which depends on the study's name and the index alone."""
    kind, *arguments = study.split("|")
    rng = np.random.default_rng([zlib.crc32(study.encode()), index])
    return {"study": study, "index": index, **_KINDS[kind](rng, index, *arguments)}


def _counts() -> dict[str, int]:
    counts = {
        f"power|{name}|{f}": 50 for name, (_, fitters) in FLAWED.items() for f in fitters
    }
    counts |= {f"correlation|{name}|": 100 for name in CORRELATED}
    for size, sets in _SETS.items():
        counts |= {f"false_alarms|{name}|{size}": sets for name in SOUND}
    return counts | {"false_alarms|cov_y|5000": 5}  # each takes most of a minute


def _percent(flags: Any) -> str:
    return f"{100 * np.mean(flags):.0f}" if len(flags) else ""


def write_report(results: Rows, folder: Path) -> None:
    groups, alarms, powers, correlations = defaultdict(list), defaultdict(dict), [], []
    for result in results:
        groups[tuple(result["study"].split("|"))].append(result)
    for (kind, name, detail), group in groups.items():
        if kind == "false_alarms":
            failed = sum(bool(result["failed"]) for result in group)
            alarms[name][f"N = {int(detail):,}"] = f"{failed} of {len(group)}"
        elif kind == "power":
            biased = [result for result in group if result["biased"]]
            row = {"fault": name, "fitter": detail, "check": group[0]["check"]}
            powers.append(
                row
                | {"biased sets": len(biased)}
                | {
                    label: _percent([result[key] for result in biased])
                    for key, label in (
                        ("found", "it fails"),
                        ("first", "and comes first"),
                        ("any", "any check fails"),
                        ("cured", "the refit passes"),
                    )
                }
            )
        else:
            distance = np.abs(np.array([result["rank"] for result in group]) - 0.5)
            correlations.append(
                {
                    "data": name,
                    "median": f"{np.median([result['median'] for result in group]):.3f}",
                    "in 68 %": _percent(distance < 0.3413),
                    "in 95 %": _percent(distance < 0.475),
                }
            )
    publish([{"fit": name} | row for name, row in alarms.items()], "check_alarms", folder)
    publish(powers, "check_power", folder)
    publish(correlations, "correlation", folder)


def main() -> None:
    options = make_parser(__doc__).parse_args()
    write_report(*run_all(run_one, _counts(), options, "checks"))


if __name__ == "__main__":
    main()
