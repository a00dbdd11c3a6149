"""The study of the default call, on ordinary kinds of data whose relation is true.

    python -m benchmarks.default_call [--sets N] [--only TEXT ...] [--publish]

It resumes if it is stopped, like the other studies.
"""

import warnings
import zlib
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from astropy_tcup import TcupFitter

from . import groups, multivariate, recipes, regimes, samples, surveys
from .recipes import Rng, Simulation
from .runner import make_parser, run_all
from .tables import publish

SETS = 200
#: Enough to place the ends of an interval, in a fraction of the default's time.
_SAMPLING = {"chains": 1, "draws": 800}


def _rows() -> dict[str, Callable[[Rng], Simulation]]:
    rows: dict[str, Callable[[Rng], Simulation]] = {}

    def add(name: str, size: int, recipe: Any = regimes.line, **how: Any) -> None:
        rows[f"{name}; {size}"] = partial(recipe, size=size, **how)

    for size in (10, 100):
        add("clean", size)
    add("clean", 2000, recipes.large_normal)
    add("clean, a plane", 100, shape="plane")
    add("clean, a curve", 100, shape="curve")
    add("clean, in groups", 150, regimes.grouped)
    add("a weak relation", 12, recipes.weak_relation, correlation=0.3)

    add("errors in x near its spread", 40, xerr=0.8)
    add("two blurred clumps", 40, recipes.noisy_input, spread=0.25, gap=2.0)
    for strength, size in ((0.2, 100), (0.7, 30), (0.7, 1000)):
        add(f"faint objects noisier in x, by {strength}", size, fainter=strength)
    for share, size in ((0.05, 100), (0.15, 15), (0.15, 100), (0.15, 1000)):
        add(f"xerr = {share} x", size, regimes.positive, x_share=share)

    for least, size in ((100, 100), (10, 15), (10, 100), (3, 1000)):
        add(f"yerr = sqrt(n), from {least} counts", size, regimes.counts, least=least)
    for size in (15, 50, 500):
        add("yerr = sqrt(n) / exposure", size, regimes.counts, exposures=0.7)
    for share, size in ((0.05, 100), (0.15, 15), (0.15, 300)):
        add(f"yerr = {share} y", size, regimes.positive, y_share=share)
    add("yerr = sqrt(n), an emission line", 200, regimes.emission_line)
    add("fluxes in dex, with lopsided bars", 100, regimes.fluxes, lopsided=True)
    add("fluxes in dex, with one bar", 100, regimes.fluxes, lopsided=False)

    for rate, size in ((0.15, 100), (0.3, 30), (0.6, 10), (0.6, 300)):
        add(f"a fan, by {rate}", size, fan=rate)
    add("a fan, by 0.5, on a plane", 100, fan=0.5, shape="plane")

    for drop in (3, 5, 10):
        add(f"one outlier, {drop} below", 12, recipes.one_outlier, drop=drop)
    add("one outlier, 30 sigma below", 20, outlier=30)
    for share, size in ((0.03, 100), (0.1, 100), (0.3, 100)):
        add(f"{share:.0%} in a cloud", size, cloud=share)
    for drop in (1.5, 3, 10):
        add(f"10% in a far clump, {drop} below", 50, clump=drop)

    for trend in (0, 0.1, 0.2, 0.5):
        add(
            f"groups apart, offsets follow x by {trend}",
            150,
            regimes.grouped,
            apart=1,
            trend=trend,
        )
    rows["30 small groups, offsets follow x by 0.15; 150"] = partial(
        groups.confounded, trend=0.15
    )
    for spread in (0.05, 0.1, 0.3):
        add(f"groups' slopes differ by {spread}", 150, regimes.grouped, slopes=spread)
    add("one x for each group", 150, regimes.hosts)

    add("a cut, with noisy x", 100, surveys.selected, xerr=0.5)
    for length in (1, 0.5):
        add(
            f"orthogonal, tilted errors, length {length}",
            100,
            regimes.tilted,
            length=length,
        )
    add("weights of 1 to 50", 100, samples.weighted, least=0.02)
    add("three outputs, errors of 0.6 in x", 80, multivariate.several, xerr=0.6)

    add("both: noisier in x, and a fan", 200, fainter=0.7, fan=0.4)
    add("both: noisier in x, and a cloud", 200, fainter=0.7, cloud=0.15)
    add("both: a fan, and a far clump", 100, fan=0.4, clump=10)
    add(
        "both: xerr = 0.1 x, yerr = 0.15 y",
        200,
        regimes.positive,
        x_share=0.1,
        y_share=0.15,
    )
    add(
        "both: offsets follow x, slopes differ",
        150,
        regimes.grouped,
        apart=1,
        trend=0.5,
        slopes=0.3,
    )

    add("no fault: yerr follows the true y", 300, regimes.positive, y_share=0.15, true=True)
    add("no fault: xerr follows the true x", 100, regimes.positive, x_share=0.15, true=True)
    add("no fault: skewed x", 100, parent="exponential")
    add("no fault: two peaks in x", 100, parent="two peaks")
    for size in (20, 300):
        add("no fault: t(3) scatter", size, nu=3)
    return rows


ROWS = _rows()


def simulate(name: str, index: int) -> Simulation:
    """One data set, which depends on the row's name and the index alone."""
    return ROWS[name](np.random.default_rng([zlib.crc32(name.encode()), index]))


def run_one(name: str, index: int) -> dict[str, Any]:
    """Fit one data set. A clean one is also fitted with the paper's model."""
    model, data, truth = simulate(name, index)
    settings = _SAMPLING | {"seed": index, "progress": False}
    if name.startswith("orthogonal"):
        settings["scatter"] = "orthogonal"
    with warnings.catch_warnings(record=True, action="always") as caught:
        posterior = recipes.posterior_of(TcupFitter(**settings)(model, **data))
    # So few draws cannot pass the tests of convergence, but a divergence still counts.
    warned = [str(w.message) for w in caught if w.category.__name__ != "ConvergenceWarning"]
    result = {
        "study": name,
        "index": index,
        "added": posterior.fit_info["added"],
        "warned": warned + ["diverged"] * bool(posterior.fit_info["divergences"]),
        "below": {
            k: float(np.mean(posterior[k] < v))
            for k, v in truth.items()
            if k in set(posterior)
        },
    }
    if name.startswith("clean") and (
        slope := next((k for k in truth if "slope" in k), None)
    ):
        with warnings.catch_warnings(action="ignore"):
            paper = TcupFitter(priors="paper", **settings)(model, **data).posterior
        ours, theirs = (
            np.ptp(np.quantile(p[slope], [0.025, 0.975])) for p in (posterior, paper)
        )
        result["width"] = ours / theirs
    return result


def table_row(name: str, results: list[dict[str, Any]]) -> dict[str, Any]:
    """The coverage of the 95 % intervals, and how often the fits added or warned."""
    held: dict[str, list[bool]] = {}
    for result in results:
        for parameter, below in result["below"].items():
            held.setdefault(parameter, []).append(0.025 <= below <= 0.975)
    # What only an addition reports is judged if most fits have it.
    coverage = {
        k: 100 * np.mean(own) for k, own in held.items() if len(own) > len(results) / 2
    }
    added = Counter(kind for result in results for kind in result["added"])
    widths = [result["width"] for result in results if "width" in result]
    data, size = name.split("; ")
    return {
        "data": data,
        "N": size,
        "lowest": f"{min(coverage.values()):.0f} ({min(coverage, key=coverage.get)})",
        "highest": f"{max(coverage.values()):.0f}",
        "added": f"{100 * np.mean([bool(result['added']) for result in results]):.0f}",
        "mostly": added.most_common(1)[0][0] if added else "",
        "warned": f"{100 * np.mean([bool(result['warned']) for result in results]):.0f}",
        "width": f"{np.median(widths):.2f}" if widths else "",
    }


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="rows that contain these")
    options = parser.parse_args()
    names = [name for name in ROWS if any(text in name for text in options.only)]
    results, folder = run_all(run_one, dict.fromkeys(names, SETS), options, "default_call")
    rows = [table_row(name, [r for r in results if r["study"] == name]) for name in names]
    publish(rows, "default_call", folder)


if __name__ == "__main__":
    main()
