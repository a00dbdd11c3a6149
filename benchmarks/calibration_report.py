"""Tables and rank plots from the results of the calibration studies."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from .studies import RANKED_DRAWS, STUDIES, WITHOUT, uniformity
from .tables import publish

Fits = dict[tuple[str, str], list[dict[str, Any]]]  # by study and method
Rows = list[dict[str, Any]]

_CURVED = ("amplitude_0", "mean_0", "stddev_0", "height", "time")
_ORDER = ("intercept", "slope", "slope_x", "slope_y", *_CURVED, "sigma_68", "nu")
_SURVEYS = ("selection", "input_limits", "fluxes")
_OPTIONS = ("background", "varying", "orthogonal", *_SURVEYS, "shared")
_COLOURS = {"t-cup": "#D55E00", "n-cup": "#0072B2"}


def write_report(results: list[dict[str, Any]], folder: Path) -> None:
    """Everything that the docs quote from the studies."""
    fits: Fits = defaultdict(list)
    for result in results:
        for method, fit in result["fits"].items():
            fits[result["study"], method].append(fit)

    def of(kind: str) -> Fits:
        return {key: group for key, group in fits.items() if STUDIES[key[0]].kind == kind}

    publish(_ranks(of("ranks")), "ranks", folder)
    publish(_accuracy(of("recipes"), _ORDER), "recipes", folder)
    publish(_price(of("price")), "price", folder)
    publish(_accuracy(of("population"), ["slope"], warned=True), "population", folder)
    publish(_accuracy(of("limits"), ["intercept", "slope"]), "limits", folder)
    publish(_decades(of("decades")), "decades", folder)
    publish(_priors(of("priors")), "priors", folder)
    publish(_accuracy(of("curves"), _CURVED), "curves", folder)
    for kind in _OPTIONS:
        publish(_option(of(kind)), kind, folder)
    publish(_dependent(of("counts")), "counts", folder)
    publish(_pooling(of("pooling")), "pooling", folder)
    publish(_multivariate(of("multivariate")), "multivariate", folder)
    for kind in ("samples", "weights"):
        columns = {name: name for name in ("slope", "intercept", "sigma_68")}
        named = {(a.removesuffix(f" ({kind})"), b): own for (a, b), own in of(kind).items()}
        publish(_by_pattern(named, columns), kind, folder)
    columns = {"slopes": "slope_.", "knots": "knot_.", "scatters": "sigma_68.*"}
    publish(_by_pattern(of("broken"), columns), "broken", folder)
    columns = {"frequency": "frequency_0", "amplitude": "amplitude_0"}
    publish(_by_pattern(of("periodic"), columns), "periodic", folder)
    publish(_inverse(of("inverse")), "inverse", folder)
    for name, sound in (("ranks_prior", True), ("ranks_flawed", False)):
        chosen = {
            k: v
            for k, v in of("ranks").items()
            if bool(STUDIES[k[0]].well_specified) == sound
        }
        if chosen:
            _rank_plot(chosen, folder / f"{name}.png")


def _names(group: Rows) -> list[str]:
    return [name for name in _ORDER if name in group[0]["values"]]


def _column(group: Rows, name: str, field: str) -> Any:
    return np.array([fit["values"][name][field] for fit in group])


def _covered(group: Rows, name: str) -> Any:
    """Whether each fit's 95 % interval holds the truth."""
    miss = _column(group, name, "points").T - _column(group, name, "truth")
    return miss[0] * miss[4] < 0


def _warned(group: Rows, kind: str) -> Any:
    return np.array([kind in fit["warnings"] for fit in group])


def _ranks(fits: Fits) -> Rows:
    rows = []
    for (study, method), group in fits.items():
        p = {n: f"{uniformity(_column(group, n, 'rank')):.2g}" for n in _names(group)}
        slopes = ", ".join(value for name, value in p.items() if name.startswith("slope"))
        rest = {name: p.get(name, "") for name in ("sigma_68", "nu")}
        rows.append(
            {
                "data": study,
                "fitter": method,
                "intercept": p["intercept"],
                "slopes": slopes,
                **rest,
            }
        )
    return rows


def _accuracy(fits: Fits, names: Any, warned: bool = False) -> Rows:
    rows = []
    for study in dict.fromkeys(key[0] for key in fits):
        for name in names:
            for method in STUDIES[study].methods:
                if name not in _names(group := fits[study, method]):
                    continue
                miss = _column(group, name, "points").T - _column(group, name, "truth")
                row = {
                    "data": study,
                    "value": name,
                    "fit": method,
                    "bias": f"{miss[2].mean():+.3f} ± {stats.sem(miss[2]):.3f}",
                    "rms error": f"{np.sqrt(np.mean(miss[2] ** 2)):.3f}",
                    "in 68 %": f"{100 * np.mean(miss[1] * miss[3] < 0):.0f}",
                    "in 95 %": f"{100 * np.mean(_covered(group, name)):.1f}",
                }
                if warned:
                    row["NoisyInputWarning"] = _percent(_warned(group, "NoisyInputWarning"))
                rows.append(row)
    return rows


def _decades(fits: Fits) -> Rows:
    """The percentage of 95 % intervals that hold each truth, and of NoisyInputWarnings."""
    rows = []
    for (study, _), group in fits.items():
        row = dict(zip(("fit", "inputs", "N", "error"), study.split("; "), strict=True))
        names = sorted(group[0]["values"])
        covered = {name: f"{100 * np.mean(_covered(group, name)):.1f}" for name in names}
        height = "intercept" if "intercept" in covered else "amplitude"
        row["intercept or amplitude"] = covered.pop(height)
        row["slopes or index"] = ", ".join(covered.values())
        row["NoisyInputWarning"] = _percent(_warned(group, "NoisyInputWarning"))
        rows.append(row)
    return rows


def _priors(fits: Fits) -> Rows:
    def percent(flags: Any) -> str:
        return f"{100 * np.mean(flags):.0f}" if len(flags) else ""

    rows = []
    for (study, method), group in fits.items():
        covered = {name: _covered(group, name) for name in _names(group)}
        warned = _warned(group, "PriorWarning")
        slopes = [percent(flags) for name, flags in covered.items() if "slope" in name]
        ratio = _column(group, "sigma_68", "points")[:, 2] / _column(
            group, "sigma_68", "truth"
        )
        rows.append(
            {
                "data": study,
                "fit": method,
                "intercept": percent(covered["intercept"]),
                "slopes": ", ".join(slopes),
                "sigma_68": percent(covered["sigma_68"]),
                "sigma_68 / truth": f"{np.median(ratio):.2f}",
                "PriorWarning": percent(warned),
                "least covered or warned": min(
                    (percent(flags | warned) for flags in covered.values()), key=int
                ),
            }
        )
    return rows


def _option(fits: Fits) -> Rows:
    """The percentage of 95 % intervals that hold each truth, and of fits that warn."""
    names = sorted({name for group in fits.values() for name in group[0]["values"]})
    names.sort(key=lambda name: name not in _ORDER)
    rows = []
    for (study, method), group in fits.items():
        row = {"data": study, "fit": method, **dict.fromkeys(names, "")}
        row["scatter / truth"] = ""
        for name in group[0]["values"]:
            points, truth = _column(group, name, "points").T, _column(group, name, "truth")
            row[name] = f"{100 * np.mean((points[0] < truth) & (truth < points[4])):.1f}"
            if name in ("sigma_68", "sigma_orthogonal"):
                row["scatter / truth"] = f"{np.median(points[2] / truth):.2f}"
        if any(key[1].endswith(WITHOUT) for key in fits):
            pair = group, fits.get((study, method + WITHOUT))
            widths = [np.ptp(_column(g, "slope", "points"), axis=1) for g in pair if g]
            ratios = np.divide(*widths) if pair[1] else None
            row["slope's width / without"] = (
                "" if ratios is None else f"{np.median(ratios):.2f}"
            )
        row["warned"] = f"{100 * np.mean([bool(fit['warnings']) for fit in group]):.1f}"
        rows.append(row)
    return rows


def _dependent(fits: Fits) -> Rows:
    """Each value's coverage and its mean bias in sigmas, and the fits that warn of it."""
    rows = []
    for (study, method), group in fits.items():
        cells = {}
        for name in sorted(group[0]["values"]):
            miss = _column(group, name, "points").T - _column(group, name, "truth")
            bias = miss[2].mean() / np.mean(miss[3] - miss[1]) * 2
            cells[name] = f"{100 * np.mean(_covered(group, name)):.1f} ({bias:+.1f})"
        others = [bool({*fit["warnings"]} - {"PriorWarning"}) for fit in group]
        rows.append(
            {
                "data": study,
                "fit": method,
                **dict(
                    zip(
                        ("intercept or height", "slope or width"),
                        cells.values(),
                        strict=True,
                    )
                ),
                "PriorWarning": _percent(_warned(group, "PriorWarning")),
                "other warnings": _percent(others),
            }
        )
    return rows


def _percent(flags: Any) -> str:
    return f"{100 * np.mean(flags):.1f}"


def _multivariate(fits: Fits) -> Rows:
    columns = {
        "slopes": r".*(slope|c1)",
        "intercepts": r".*(intercept|c0)",
        "scatters": r".*sigma_68",
        "correlations": r"correlation.*",
    }
    return _by_pattern(fits, columns)


def _pooling(fits: Fits) -> Rows:
    columns = {
        "slope": r"slope|amplitude",
        "intercept": r"intercept|stddev",
        "sigma_68": r"sigma_68",
        "spread": r".*_spread",
        "one group's slope": r".*\]",
    }
    return _by_pattern(fits, columns)


def _by_pattern(fits: Fits, columns: dict[str, str]) -> Rows:
    """Each column holds the coverage of all of a study's names that match its pattern."""
    rows = []
    for (study, method), group in fits.items():
        row = {"data": study, "fit": method}
        for column, pattern in columns.items():
            # A set's first group may have any label.
            found = (
                v
                for fit in group
                for k, v in fit["values"].items()
                if re.fullmatch(pattern, k)
            )
            covered = [own["points"][0] < own["truth"] < own["points"][4] for own in found]
            row[column] = _percent(covered) if covered else ""
        rows.append(row | {"warned": _percent([bool(fit["warnings"]) for fit in group])})
    return rows


def _inverse(fits: Fits) -> Rows:
    """The objects of a data set share its fit, so the errors are from the sets' spread."""
    rows = []
    for (study, method), group in fits.items():
        row = {"data": study, "fit": method}
        for level in group[0]["within"]:
            shares = 100 * np.array([fit["within"][level] for fit in group])
            row[f"in {level}"] = f"{shares.mean():.1f} ± {stats.sem(shares):.1f}"
        rows.append(row)
    return rows


def _price(fits: Fits) -> Rows:
    rows = []
    for name in ("intercept", "slope") if fits else ():
        points = (
            _column(fits["clean normal", m], name, "points") for m in ("t-cup", "n-cup")
        )
        ratio = np.divide(*(p[:, 3] - p[:, 1] for p in points))
        low, median, high = np.quantile(ratio, [0.05, 0.5, 0.95])
        rows.append(
            {
                "value": name,
                "median ratio": f"{median:.3f}",
                "5 to 95 % of data sets": f"{low:.2f} to {high:.2f}",
            }
        )
    return rows


def _rank_plot(fits: Fits, path: Path) -> None:
    """Histograms, over the band that holds 99 % of uniform counts."""
    studies = list(dict.fromkeys(key[0] for key in fits))
    width = max(len(_names(group)) for group in fits.values())
    size = (1.9 * width, 1.5 * len(studies) + 0.3)
    figure, axes = plt.subplots(
        len(studies), width, figsize=size, layout="constrained", squeeze=False
    )
    edges, lines = np.linspace(0, RANKED_DRAWS + 1, 11), {}
    for (study, method), group in fits.items():
        row = axes[studies.index(study)]
        for ax, name in zip(row, _names(group), strict=False):
            counts, _ = np.histogram(_column(group, name, "rank"), edges)
            lines[method] = ax.stairs(counts, edges, color=_COLOURS[method], lw=1.5)
            ax.axhspan(*stats.binom.interval(0.99, len(group), 0.1), color="0.88", zorder=0)
            ax.set(xticks=[], xlim=edges[[0, -1]])
            ax.set_title(name, fontsize="medium")
        row[0].set_ylabel(study.replace(", ", ",\n"))
    for ax in axes.flat:
        ax.set_visible(ax.has_data())
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)
    plt.close(figure)
