"""The manual's figures that need no fit. figures.py draws them along with the others."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Circle, FancyArrowPatch, FancyBboxPatch
from scipy import stats

FOLDER = Path(__file__).parents[1] / "docs/measured"
RED, BLUE, GREEN = "#D55E00", "#0072B2", "#009E73"


def save(figure: Any, name: str) -> None:
    figure.savefig(FOLDER / f"{name}.png", dpi=100)
    plt.close(figure)


def graphical_model() -> None:
    nodes = {  # the place, the label and the kind of each
        "population": ((1, 3.2), r"$\pi, \mu, V$", "fixed"),
        "relation": ((2.5, 3.2), r"$\theta$", "unknown"),
        "width": ((3.5, 3.2), r"$\sigma_{68}$", "unknown"),
        "tails": ((4.5, 3.2), r"$\nu$", "unknown"),
        "x": ((1, 1.8), r"$x_i$", "unknown"),
        "y": ((3.5, 1.8), r"$y_i$", "unknown"),
        "data": ((2.25, 0.7), r"$\hat x_i, \hat y_i$", "measured"),
        "errors": ((4, 0.7), r"$C_i$", "fixed"),
    }
    arrows = [("population", "x"), *((a, "y") for a in ("x", "relation", "width", "tails"))]
    arrows += [(name, "data") for name in ("x", "y", "errors")]
    figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    circles = {}
    for name, ((across, up), label, kind) in nodes.items():
        color = {"fixed": "k", "unknown": "w", "measured": "0.82"}[kind]
        circle = Circle((across, up), 0.05 if kind == "fixed" else 0.35, fc=color, ec="k")
        circles[name], lift = ax.add_patch(circle), 0.27 * (kind == "fixed")
        ax.text(across, up + lift, label, ha="center", va="center", fontsize=13)
    for pair in arrows:
        start, end = (circles[name] for name in pair)
        style = {"arrowstyle": "-|>", "mutation_scale": 14, "color": "k"}
        ends = {"patchA": start, "patchB": end}
        ax.add_patch(FancyArrowPatch(start.center, end.center, **ends, **style))
    ax.add_patch(FancyBboxPatch((0.5, 0.2), 4.3, 2.1, "round, pad=0.08", fill=False))
    ax.text(4.8, 0.18, r"$i = 1, \ldots, N$", ha="right")
    for up, level in ((3.2, "parameters"), (1.8, "true values"), (0.7, "measurements")):
        ax.text(5.1, up, level, va="center", color="0.35")
    ax.set(xlim=(0.3, 6.4), ylim=(0, 3.7), aspect="equal")
    ax.set_axis_off()
    save(figure, "graph")


def tails() -> None:
    """Three scatters of the same sigma_68, and minus the slope of each log density."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    residual = np.linspace(0, 8, 300)
    for label, nu, color in (
        ("normal", 1e6, BLUE),
        (r"$\nu = 4$", 4, RED),
        (r"$\nu = 1$", 1, GREEN),
    ):
        sigma = 1 / stats.t.ppf(stats.norm.cdf(1), nu)
        left.semilogy(residual, stats.t.pdf(residual, nu, 0, sigma), color, label=label)
        right.plot(residual, (nu + 1) * residual / (nu * sigma**2 + residual**2), color)
    left.set(ylabel="probability density", ylim=(1e-5, 1))
    right.set(ylabel="pull on the line", ylim=(0, 4))
    for ax in (left, right):
        ax.set(xlabel=r"residual / $\sigma_{68}$", xlim=(0, 8))
    left.legend(frameon=False)
    save(figure, "tails")


def _likelihoods(name: str, label: str, grid: Any, curves: dict[str, Any]) -> None:
    """The right one, and then the shortcut. Each is given in sigmas."""
    figure, ax = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
    styles = {"color": RED}, {"color": BLUE, "ls": "--"}
    for (words, sigmas), style in zip(curves.items(), styles, strict=True):
        ax.plot(grid, np.exp(-(sigmas**2) / 2), label=words, **style)
    ax.set(xlabel=label, ylabel="relative likelihood", xlim=grid[[0, -1]], ylim=(0, 1.05))
    ax.legend(frameon=False)
    save(figure, name)


def fluxes() -> None:
    dex = np.linspace(-1.5, 0.8, 300)
    curves = {"exact, at S/N = 2": 2 * (10**dex - 1), "error in dex": 2 * np.log(10) * dex}
    _likelihoods("fluxes", r"$\log_{10}$ (true flux / measured flux)", dex, curves)


def asymmetric() -> None:
    true = np.linspace(0.5, 1.7, 300)
    curves = {
        r"$1.0^{+0.2}_{-0.1}$": (true - 1) / np.where(true < 1, 0.1, 0.2),
        "sides averaged": (true - 1) / 0.15,
    }
    _likelihoods("asymmetric", "true value", true, curves)
