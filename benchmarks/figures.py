"""Draw the manual's figures.

python -m benchmarks.figures [name ...]
"""

import contextlib
import doctest
import sys
import tempfile
import warnings
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from astropy.modeling.models import Linear1D
from scipy import stats

from astropy_tcup import DataWarning, NcupFitter, TcupFitter, TcupWarning, plot

from . import dependent, diagrams, groups, recipes, samples
from .diagrams import BLUE, FOLDER, GREEN, RED, save


def limit_or_selection() -> None:
    """One parent sample and one threshold, with the faint objects listed or missing."""
    rng = np.random.default_rng(0)
    x = rng.normal(0, 1, 400)
    y = rng.normal(1 + x, 0.5)
    seen, fit = y > 1, partial(NcupFitter(), Linear1D())
    panels = {
        "Limits: the faint objects are listed": {
            "upper_limit": fit(x, np.maximum(y, 1), upper_limit=~seen)
        },
        "Selection: they are missing": {
            "selected_above": fit(x[seen], y[seen], selected_above=1),
        },
    }
    figure, axes = plt.subplots(
        1, 2, figsize=(8.5, 3.8), layout="constrained", sharex=True, sharey=True
    )
    axes[1].plot(x[~seen], y[~seen], "o", ms=3, mfc="none", mec="0.7", label="unseen")
    for ax, (title, fits) in zip(axes, panels.items(), strict=True):
        ax.axline((0, 1), slope=1, color="k", ls=":", lw=1, label="truth")
        plot.fit(fits, ax=ax, outliers=None).set_title(title, fontsize="medium")
    plot.fit({"cut ignored": fit(x[seen], y[seen])}, ax=axes[1], color=RED, data=False)
    axes[1].set_ylim(bottom=-5.5)
    save(figure, "selection")


def settings_beside_default() -> None:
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
        if name == "background":  # or the plain fit could choose either line
            data["y"] = rng.normal(data["y"], 0.6)
        ((option, value),) = settings.items()
        fits = {f"{option}={value!r}": TcupFitter(**settings)(model, **data)}
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            fits["without it"] = TcupFitter(adapt=False)(model, **data)
        figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
        plot.fit(fits, ax=ax, outliers=None)
        if name == "orthogonal":
            ax.set_aspect("equal", "datalim")
        save(figure, name)


def dependent_errors() -> None:
    """Each remedy beside a fit without it. On the right, the true line is taken off."""
    rng, fit = np.random.default_rng(0), TcupFitter()
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        model, data, _ = dependent.emission_line(rng, size=2000)
        simple = TcupFitter(adapt=False)(model, **data)
        fits = {"default": fit(model, **data), "adapt=False": simple}
        left.axhline(10, color="k", ls=":", lw=1, label="true continuum", zorder=5)
        plot.fit(fits, ax=left, outliers=None).set(ylim=(4, 18), ylabel="counts")
        left.legend(loc="lower center", ncols=2, fontsize="x-small", framealpha=1)

        model, data, _ = dependent.noisier(rng, size=10_000)
        x = np.linspace(-3, 3, 50)
        for x_prior, color in (("auto", RED), ("xd", GREEN)):
            lines = TcupFitter(x_prior=x_prior)(model, **data).posterior.predict(x) - x
            low, median, high = np.quantile(lines, [0.16, 0.5, 0.84], axis=0)
            right.fill_between(x, low, high, color=color, alpha=0.3, lw=0)
            right.plot(x, median, color=color, label=f"x_prior={x_prior!r}")
    right.axhline(0, color="k", ls=":", lw=1, label="truth")
    right.set(
        xlabel="x (noisier to the left)", ylabel="fitted line \N{MINUS SIGN} true line"
    )
    right.legend(frameon=False)
    save(figure, "dependent")


def groups_that_differ() -> None:
    rng = np.random.default_rng(0)
    figure, axes = plt.subplots(1, 2, figsize=(8.5, 3.8), layout="constrained")
    model, data, _ = groups.classes(rng)
    data["groups"] = np.array(["early", "late"])[data["groups"]]
    plot.fit(NcupFitter()(model, **data, vary=True), ax=axes[0], outliers=None)
    model, data, _ = groups.own_slopes(rng, count=6, size=60, spread=0.3)
    fitted = NcupFitter()(model, **data, pool=["slope", "intercept"])
    plot.fit(fitted, ax=axes[1], outliers=None)
    for ax, title in zip(axes, ("vary=True", 'pool=["slope", "intercept"]'), strict=True):
        ax.set_title(title, fontsize="medium")
    save(figure, "groups")


def _examples_of(name: str) -> dict[str, Any]:
    """Run those on a page of the manual, and give what they define."""
    page: dict[str, Any] = {}
    doctest.register_optionflag("IGNORE_OUTPUT")  # as pytest-doctestplus does
    script = doctest.script_from_examples((FOLDER.parent / f"{name}.rst").read_text())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(script, page)
    return page


def posterior_samples() -> None:
    """Samples of the input alone, and joint ones."""
    rng = np.random.default_rng(0)
    figure, axes = plt.subplots(1, 2, figsize=(8.5, 3.8), layout="constrained")
    for ax, shape in zip(axes, ("skewed", "banana"), strict=True):
        model, data, _ = samples.shaped(rng, shape, 25, 4000)
        plot.fit(NcupFitter(x_prior="joint")(model, **data), ax=ax, outliers=None)
    for ax, title in zip(axes, ("skewed samples of x", "joint samples"), strict=True):
        ax.set_title(title, fontsize="medium")
    save(figure, "samples")


def sampling_weights() -> None:
    """The example of the page on weights."""
    page = _examples_of("weights")
    ax = plot.fit({"weighted": page["weighted"], "plain": page["plain"]}, outliers=None)
    ax.axline((0, 1), slope=1, color="k", ls=":", label="truth")
    ax.legend(fontsize="small")
    ax.figure.set_size_inches(5.5, 4)
    save(ax.figure, "weights")


def several_outputs() -> None:
    """The example of the page on several outputs."""
    page = _examples_of("multivariate")
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.4), layout="constrained")
    plot.fit(page["fitted"], ax=axes[:2])
    plot.residuals(page["fitted"], ax=axes[2:])
    save(figure, "multivariate")


def checks() -> None:
    """The example of the page on the checks."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    y = rng.normal(1 + x, 0.5 * np.exp(0.8 * x))
    figure, axes = plt.subplots(2, 2, figsize=(8, 6), layout="constrained")
    fitters = {f"scatter={k!r}": NcupFitter(scatter=k) for k in ("constant", "varying")}
    for row, (label, fitter) in zip(axes, fitters.items(), strict=True):
        plot.check({label: fitter(Linear1D(), x, y)}, ax=row)
    save(figure, "checks")


def broken_and_inverse() -> None:
    """The examples on those two pages."""
    page = _examples_of("broken")
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    plot.fit(page["fitted"], ax=ax).set(xlabel="log Rossby number", ylabel="log activity")
    save(figure, "broken")

    page = _examples_of("inverse")
    figure, axes = plt.subplots(
        2, figsize=(6, 4.8), layout="constrained", sharex=True, height_ratios=(2, 1)
    )
    plot.fit(page["fitted"], ax=axes[0], outliers=None).set_xlabel("")
    for y, draws, color in zip(page["new"], page["draws"].T, (RED, GREEN), strict=True):
        axes[0].axhline(y, color=color, lw=1)
        axes[1].hist(draws, 70, density=True, color=color, alpha=0.6, label=f"y = {y}")
    axes[1].set(xlabel="x", ylabel="probability density")
    axes[1].legend(frameon=False)
    save(figure, "inverse")


def light_curve() -> None:
    """The example on the page "Periodic models", as observed and folded."""
    page = _examples_of("periodic")
    fitted, mjd, mag = page["fitted"], page["mjd"], page["mag"]
    period = 1 / fitted.frequency_0.value
    figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained", sharey=True)
    for ax, across in zip(axes, (mjd, (mjd - mjd.min()) / period % 1), strict=True):
        ax.errorbar(across, mag, 0.3, fmt="o", ms=3, lw=0.7, color="0.3")
    cycle = np.linspace(0, 1, 100)
    axes[1].plot(cycle, fitted(mjd.min() + period * cycle), color=RED)
    axes[0].set(xlabel="MJD", ylabel="magnitude")
    axes[1].set(xlabel="phase")
    save(figure, "periodic")


def evolution() -> None:
    """The posterior of the example on the page "Your own model"."""
    page = _examples_of("numpyro")
    draws = {name: np.asarray(own)[:, None] for name, own in page["draws"].items()}
    z = np.linspace(0, 1.5, 50)
    panels = {
        "slope": (draws["b"] + draws["c"] * np.log10(1 + z), 3 - 4 * np.log10(1 + z)),
        r"$\sigma_{68}$": (draws["sigma_0"] * (1 + z) ** draws["gamma"], 0.4 / (1 + z)),
    }
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    for ax, (label, (curves, truth)) in zip(axes, panels.items(), strict=True):
        low, median, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
        ax.fill_between(z, low, high, alpha=0.25, lw=0, label="95 % interval")
        ax.plot(z, median, label="median")
        ax.plot(z, truth, "k:", label="truth")
        ax.set(xlabel="redshift", ylabel=label, xlim=z[[0, -1]])
    axes[0].legend(frameon=False)
    save(figure, "numpyro")


def front_and_tutorial() -> None:
    page = _examples_of("index")
    data = page["x"], page["y"], 0.1, 10
    normal = NcupFitter()(Linear1D(), *data)
    figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
    plot.fit({"normal scatter": normal}, ax=ax, data=False)
    plot.fit(page["fitted"], ax=ax)
    ax.set(xlabel="distance [Mpc]", ylabel="velocity [km / s]")
    save(figure, "front")
    save(_examples_of("tutorial")["ax"].figure, "tutorial")


def _density(ax: Any, draws: Any, grid: Any, **style: Any) -> None:
    counts, _ = np.histogram(draws, grid)
    ax.stairs(counts / (len(draws) * np.diff(grid)), grid, lw=1.5, **style)


def priors() -> None:
    """The example on that page, under both sets."""
    page = _examples_of("priors")
    x, y, grid = page["x"], page["y"], np.linspace(0, 1.8, 41)
    with warnings.catch_warnings(action="ignore", category=TcupWarning):
        paper = TcupFitter(priors="paper")(Linear1D(), x, y)
    figure, ax = plt.subplots(figsize=(6.4, 3.4), layout="constrained")
    for name, fitted, prior, color in (
        ("paper's", paper, stats.gamma(1.1, scale=y.std() / 5), BLUE),
        ("wide", page["wide"], stats.halfcauchy(scale=1.5 * y.std()), RED),
    ):
        ax.plot(grid[1:], prior.pdf(grid[1:]), "--", color=color, label=f"{name} prior")
        _density(ax, fitted.posterior["sigma_68"], grid, color=color, label="its posterior")
    ax.axvline(1, color="k", ls=":", lw=1, label="truth")
    ax.set(xlabel=r"$\sigma_{68}$", ylabel="probability density", xlim=grid[[0, -1]])
    ax.legend(frameon=False)
    save(figure, "priors")


def population() -> None:
    """The example on that page, beside a fixed population and a fit with no errors in x."""
    page = _examples_of("population")
    x, y, sampled = page["x"], page["y"], page["fitted"]
    with warnings.catch_warnings(action="ignore", category=TcupWarning):
        fixed = TcupFitter(x_prior="xd")(Linear1D(), x, y, 0.47, 0.15)
        blind = TcupFitter()(Linear1D(), x, y, yerr=0.15)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.8), layout="constrained")
    left.axline((0, 0), slope=1.4, color="k", ls=":", lw=1, label="truth")
    plot.fit({"default": sampled, "errors in x ignored": blind}, ax=left, outliers=None)
    for label, fitted, color in (
        ("default", sampled, RED),
        ('x_prior="xd"', fixed, BLUE),
        ("errors in x ignored", blind, GREEN),
    ):
        grid = np.linspace(0.2, 3, 57)
        _density(right, fitted.posterior["slope"], grid, color=color, label=label)
    right.axvline(1.4, color="k", ls=":", lw=1, label="truth")
    right.set(xlabel="slope", ylabel="posterior density")
    right.legend(frameon=False, fontsize="small")
    save(figure, "population")


def limits() -> None:
    """The example on that page, beside a fit of its detections alone."""
    page = _examples_of("limits")
    seen = ~page["undetected"]
    data = page["x"][seen], page["flux"][seen]
    dropped = TcupFitter()(Linear1D(), *data, yerr=page["noise"])
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    ax.axline((0, 0), slope=1, color="k", ls=":", lw=1, label="truth")
    plot.fit({"with the limits": page["fitted"], "without them": dropped}, ax=ax)
    save(figure, "limits")


def shared() -> None:
    """The first example on that page, before and after the offsets are taken off."""
    page = _examples_of("shared")
    x, y, host = page["x"], page["y"], page["host"]
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.8), layout="constrained")
    for name, color in zip(np.unique(host), (RED, BLUE, GREEN), strict=True):
        left.plot(x[host == name], y[host == name], "o", ms=3.5, color=color, label=name)
    left.set(xlabel="x", ylabel="y")
    left.legend(fontsize="small")
    fitted = NcupFitter()(Linear1D(), x, y, yerr=0.1, groups=host)
    plot.fit(fitted, ax=right, color="k", by_group=True, outliers=None)
    save(figure, "shared")


FIGURES = (
    *(front_and_tutorial, priors, population, dependent_errors, limits, limit_or_selection),
    *(sampling_weights, posterior_samples, shared, groups_that_differ, several_outputs),
    *(settings_beside_default, broken_and_inverse, light_curve, checks, evolution),
    *(diagrams.graphical_model, diagrams.tails, diagrams.fluxes, diagrams.asymmetric),
)

if __name__ == "__main__":
    for draw in FIGURES:
        if draw.__name__ in (sys.argv[1:] or [draw.__name__]):
            draw()
