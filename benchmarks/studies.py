"""The calibration studies: how each makes a data set, and how each fits it."""

import warnings
import zlib
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import product
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import numpyro.distributions as dist
from astropy.modeling.fitting import FittingWithOutlierRemoval, LinearLSQFitter
from astropy.modeling.models import Linear1D, Planar2D
from astropy.stats import sigma_clip
from scipy import stats

from astropy_tcup import NcupFitter, TcupFitter, TcupWarning
from astropy_tcup._model.data import Scaling

from . import (
    broken,
    curves,
    decades,
    dependent,
    groups,
    multivariate,
    recipes,
    samples,
    shared,
    surveys,
)
from .recipes import Rng, Simulation

RANKED_DRAWS = 99
#: Ends the name of a method that leaves out the option under study.
WITHOUT = ", no option"
_LEVELS = [0.025, 0.16, 0.5, 0.84, 0.975]
#: The data sets in each study, by its table. The slow ones have fewer.
_USUAL_SETS = 100
_SETS = dict.fromkeys(("ranks", "recipes", "price"), 400) | dict.fromkeys(
    ("background", "input_limits", "fluxes", "periodic"), 50
)
Method = Callable[[Simulation, int], dict[str, Any]]


class Study(NamedTuple):
    """Every method fits the same data sets."""

    kind: str  # the table that it goes in
    simulate: Callable[[Rng], Simulation]
    methods: dict[str, Method]
    well_specified: tuple[str, ...] = ()  # the methods whose model made the data

    @property
    def sets(self) -> int:
        return _SETS.get(self.kind, _USUAL_SETS)


def from_prior(rng: Rng, n_inputs: int, normal: bool, flaw: str = "") -> Simulation:
    """Twenty points from the model's own prior, in scaled space, perhaps spoiled."""
    size, sigma_68 = 20, rng.gamma(1.1, 1 / 5)
    model = (Linear1D, Planar2D)[n_inputs - 1](*rng.normal(0, 2, n_inputs + 1))
    truth = {**dict(zip(model.param_names, model.parameters, strict=True))}
    truth["sigma_68"] = sigma_68
    offset = rng.normal(0, sigma_68, size)
    if not normal:
        nu = truth["nu"] = 15 / rng.gamma(4)
        offset = sigma_68 / recipes.s68(nu) * rng.standard_t(nu, size)

    inputs = rng.normal(size=(n_inputs, size))
    errors = recipes.errors(rng, -1, (n_inputs + 1) * size).reshape(-1, size)
    noise = rng.normal(size=errors.shape)
    if flaw == "outlier":
        total = np.sqrt(sigma_68**2 + errors[1] ** 2 + (model.slope * errors[0]) ** 2)
        row = np.argsort(inputs[0])[-2]
        offset[row] = -20 * total[row]
    elif flaw == "heavy errors":
        noise = np.array([rng.laplace(size=size), rng.standard_cauchy(size)])
    values = np.vstack([inputs, model(*inputs) + offset]) + errors * noise
    if flaw == "halved errors":
        errors = errors / 2
    names = "xyz"[: n_inputs + 1]
    data = dict(zip([*names, *(f"{n}err" for n in names)], [*values, *errors], strict=True))
    return Simulation(model.__class__(), data, truth)


def _no_scaling(data: Any, measured: Any = None) -> Scaling:
    zeros, ones = np.zeros(len(data.values)), np.ones(len(data.values))
    return Scaling(zeros, ones, zeros, ones)


def bayes(
    fitter: type, simulation: Simulation, seed: int, scaled: bool = False, **settings: Any
) -> dict[str, Any]:
    """One fit with nothing added, so that it shows the option under study alone.

    If ``scaled``, the priors and the population are those of `from_prior`.
    """
    model, data, truth = simulation
    settings = {"adapt": False, "x_prior": "xd"} | settings
    if scaled:
        settings["x_prior"] = dist.Normal(np.zeros(model.n_inputs)).to_event(1)
    with (
        mock.patch.object(Scaling, "of", _no_scaling) if scaled else nullcontext(),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        fitted = fitter(seed=seed, progress=False, **settings)(model, **data)
    posterior, values = recipes.posterior_of(fitted), {}
    for name in (name for name in truth if name.partition("[")[0] in set(posterior)):
        draws = recipes.draws_of(posterior, name)
        apart = draws[:: len(draws) // RANKED_DRAWS][:RANKED_DRAWS]
        values[name] = {
            "truth": truth[name],
            "points": np.quantile(draws, _LEVELS).tolist(),
            "rank": int(np.sum(apart < truth[name])),
        }
    return {
        "values": values,
        "warnings": sorted({warning.category.__name__ for warning in caught}),
        "divergences": posterior.fit_info["divergences"],
    }


def clipped(simulation: Simulation, seed: int) -> dict[str, Any]:
    """Least squares with 3-sigma clipping, and its usual residual-based errors."""
    model, data, truth = simulation
    fitter = FittingWithOutlierRemoval(LinearLSQFitter(), sigma_clip, niter=5, sigma=3)
    *inputs, output = (data[name] for name in "xyz"[: model.n_inputs + 1])
    fitted, dropped = fitter(model, *inputs, output)
    design = np.transpose([*inputs, np.ones_like(output)])[~dropped]
    freedom = len(design) - design.shape[1]
    variance = np.sum((output - fitted(*inputs))[~dropped] ** 2) / freedom
    errors = np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
    values = {
        name: {
            "truth": truth[name],
            "points": stats.t.ppf(_LEVELS, freedom, at, error).tolist(),
        }
        for name, at, error in zip(
            model.param_names, fitted.parameters, errors, strict=True
        )
    }
    return {"values": values, "warnings": [], "divergences": 0}


def _without_limits(simulation: Simulation, seed: int) -> dict[str, Any]:
    data = dict(simulation.data)
    limits = data.pop("upper_limit")
    detections = {name: values[~limits] for name, values in data.items()}
    return bayes(TcupFitter, simulation._replace(data=detections), seed, priors="paper")


def _studies() -> dict[str, Study]:
    both: dict[str, Method] = {
        "t-cup": partial(bayes, TcupFitter, priors="paper"),
        "n-cup": partial(bayes, NcupFitter, priors="paper"),
    }
    scaled = {name: partial(method, scaled=True) for name, method in both.items()}
    studies = {}
    for n_inputs, label in ((1, "one input"), (2, "two inputs")):
        for name, method in scaled.items():
            simulate = partial(from_prior, n_inputs=n_inputs, normal=name == "n-cup")
            studies[f"{name} prior, {label}"] = Study(
                "ranks", simulate, {name: method}, (name,)
            )
    for flaw in ("halved errors", "outlier", "heavy errors"):
        control = flaw == "halved errors"
        simulate = partial(from_prior, n_inputs=1, normal=not control, flaw=flaw)
        studies[flaw] = Study(
            "ranks", simulate, {"t-cup": scaled["t-cup"]} if control else scaled
        )

    three = {**both, "clipped": clipped}
    studies["t scatter"] = Study("recipes", recipes.t_scatter, three, ("t-cup",))
    studies["one outlier"] = Study("recipes", recipes.one_outlier, three)
    studies["two-input mixture"] = Study("recipes", recipes.mixture_plane, three)
    studies["Laplace scatter"] = Study("recipes", recipes.laplace_scatter, three)
    studies["clean normal"] = Study("price", recipes.clean_normal, both, ("n-cup",))

    default = {"xd": both["t-cup"]}
    populations = {**default, "joint": partial(both["t-cup"], x_prior="joint")}
    for spread in (0.25, 0.47, 1.0, 1.4, 2.0):
        simulate = partial(recipes.noisy_input, spread=spread)
        methods = populations if spread <= 1 else default
        studies[f"spread {spread}"] = Study("population", simulate, methods)
    simulate = partial(recipes.noisy_input, spread=0.25, gap=2.0)
    studies["two clumps"] = Study("population", simulate, populations)

    for share in (0.3, 0.6):
        methods = {"as limits": _both()["t-cup"], "dropped": _without_limits}
        simulate = partial(recipes.censored, share=share)
        studies[f"{share:.0%} censored"] = Study(
            "limits", simulate, methods, ("as limits",)
        )
    for recipe in (curves.profile, curves.decay):
        studies[recipe.__name__] = Study("curves", recipe, {"t-cup": _both()["t-cup"]})
    return (
        studies
        | _decade_studies()
        | _prior_studies()
        | _option_studies()
        | _survey_studies()
        | _shared_studies()
        | _dependent_studies()
        | _group_studies()
    )


def _decade_studies() -> dict[str, Study]:
    """With few draws, which are enough to place the ends of an interval."""
    studies = {}

    def add(label: str, recipe: Any, cases: Any, **settings: Any) -> None:
        fit = partial(bayes, TcupFitter, chains=2, draws=250, **settings)
        for parent, size, error in cases:
            name = f"{label}; {parent}; {size}; {100 * error:g} %"
            simulate = partial(recipe, parent=parent, size=size, error=error)
            studies[name] = Study("decades", simulate, {label: fit})

    cases: Any = product(decades.PARENTS, (8, 30, 200), (0.005, 0.1))
    add("line", decades.line, cases, priors="paper")
    cases = ("log-uniform", 30, 0.01), ("log-normal", 30, 0.08)
    add("plane", decades.plane, cases, priors="paper")
    add("curve", decades.curve, cases)
    add("background", decades.line, cases, background=True)
    return studies


def _prior_studies() -> dict[str, Study]:
    def methods(*choices: str) -> dict[str, Method]:
        return {
            f"{label}, {priors}": partial(bayes, fitter, priors=priors)
            for label, fitter in (("t-cup", TcupFitter), ("n-cup", NcupFitter))
            for priors in choices
        }

    lines = {
        f"unrelated, N = {n}": partial(recipes.weak_relation, size=n)
        for n in (6, 10, 20, 50)
    }
    lines["correlation 0.7, N = 20"] = partial(
        recipes.weak_relation, size=20, correlation=0.7
    )
    lines["85 % limits"] = recipes.mostly_limits
    lines["wrong fixed slope"] = recipes.wrong_slope
    lines["recipe: t scatter"] = recipes.t_scatter
    lines["recipe: one outlier"] = recipes.one_outlier
    lines["recipe: two-input mixture"] = recipes.mixture_plane
    lines["recipe: Laplace scatter"] = recipes.laplace_scatter
    return {
        name: Study("priors", simulate, methods("paper", "wide"))
        for name, simulate in lines.items()
    }


def _both(suffix: str = "", **settings: Any) -> dict[str, Method]:
    return {
        f"{label}{suffix}": partial(bayes, fitter, **settings)
        for label, fitter in (("t-cup", TcupFitter), ("n-cup", NcupFitter))
    }


def _option_studies() -> dict[str, Study]:
    studies = {}

    def add(
        kind: str, name: str, fits: dict[str, Method], recipe: Any, /, **how: Any
    ) -> None:
        studies[name] = Study(kind, partial(recipe, **how), fits)

    mixed, plain = _both(background=True), _both(WITHOUT, priors="wide")
    add("background", "no interlopers", mixed | plain, recipes.interlopers, share=0)
    for kind, share in product(("cloud", "clump"), (0.1, 0.3)):
        name, how = f"{share:.0%} in a {kind}", {"share": share, "kind": kind}
        add("background", name, mixed, recipes.interlopers, **how)
    add("background", "one outlier in 12", mixed, recipes.one_outlier)
    add("background", "the 12 with no outlier", plain, recipes.one_outlier, drop=0)

    varying, joint = _both(scatter="varying"), _both(scatter="varying", x_prior="joint")
    for rate in (0, 0.6, -0.6):
        add("varying", f"sigma_slope {rate}", varying, recipes.fan, rate=rate)
    for rate, xerr in ((0.6, 0.25), (0.6, 0.5), (1.2, 0.25), (1.2, 0.5)):
        name = f"sigma_slope {rate}, xerr {xerr}"
        add("varying", name, {"n-cup": joint["n-cup"]}, recipes.fan, rate=rate, xerr=xerr)

    turned = _both(scatter="orthogonal", x_prior="auto")
    for slope in (0.3, -1, 10):
        add("orthogonal", f"slope {slope}", turned, recipes.perpendicular, slope=slope)
    for length in (2, 1, 0.5):
        name, how = f"large errors, length {length}", {"error": 0.25, "length": length}
        normal = {"n-cup": turned["n-cup"]}
        add("orthogonal", name, normal, recipes.perpendicular, slope=0, **how)
    return studies


def _ignoring(keyword: str, simulation: Simulation, seed: int) -> dict[str, Any]:
    data = {name: value for name, value in simulation.data.items() if name != keyword}
    return bayes(NcupFitter, simulation._replace(data=data), seed, priors="wide")


def _survey_studies() -> dict[str, Study]:
    both, studies = _both(), {}
    normal = {"n-cup": both["n-cup"]}
    joint = {"n-cup, joint": partial(bayes, NcupFitter, x_prior="joint")}

    def add(kind: str, name: str, fits: dict[str, Method], recipe: Any, **how: Any) -> None:
        studies[name] = Study(kind, partial(recipe, **how), fits)

    for parent, side, width in (
        ("normal", "above", 0),
        ("normal", "below", 0.3),
        ("uniform", "above", 0.3),
        ("uniform", "below", 0),
        ("exponential", "above", 0),
        ("exponential", "below", 0),
    ):
        name = f"{parent}, {'soft' if width else 'step'}, {side}"
        how = {"parent": parent, "side": side, "width": width}
        blind = {f"n-cup{WITHOUT}": partial(_ignoring, "selected_above")}
        fits = both | blind if name == "normal, step, above" else both
        add("selection", name, fits, surveys.selected, **how)
    for xerr in (0, 0.2, 0.3, 0.5):
        fits = normal | joint if xerr == 0.5 else normal
        add("selection", f"xerr {xerr}", fits, surveys.selected, xerr=xerr)
    add("selection", "5 % kept", normal, surveys.selected, kept=0.05)

    for parent, side in (
        ("normal", "upper"),
        ("uniform", "lower"),
        ("exponential", "upper"),
    ):
        name, how = f"{parent} x, {side} limits", {"parent": parent, "side": side}
        add("input_limits", name, both, surveys.limits_on_both, **how)
    add("input_limits", "a plane", both, surveys.limits_in_plane)

    for ratio, scatter, axis in (
        (3, 0.1, "y"),
        (3, 0, "y"),
        (10, 0, "y"),
        (100, 0.1, "y"),
        (100, 0, "y"),
        (3, 0.1, "x"),
        (3, 0, "x"),
    ):
        name = f"{axis} at S/N {ratio}, scatter {scatter}"
        how = {"ratio": ratio, "scatter": scatter, "axis": axis}
        add("fluxes", name, both, surveys.noisy_fluxes, **how)
    return studies


def _shared_studies() -> dict[str, Study]:
    both, studies = _both(), {}
    normal = {"n-cup": both["n-cup"]}

    def add(name: str, fits: dict[str, Method], recipe: Any, **how: Any) -> None:
        studies[name] = Study("shared", partial(recipe, **how), fits)

    blind = {f"n-cup{WITHOUT}": partial(_ignoring, "groups")}
    add("3 groups", both, shared.grouped, count=3, size=60)
    add("3 groups, width 100", normal, shared.grouped, count=3, size=60, width=100.0)
    add("10 groups", both | blind, shared.grouped)
    add("100 groups", both, shared.grouped, count=100, size=300)
    add("10 groups, width 0.05", normal, shared.grouped, width=0.05)
    add("10 groups, width 100", normal, shared.grouped, width=100.0)
    add("10 groups, group_err", normal, shared.grouped, known=True)
    add("10 groups, a third limits", normal, shared.grouped, limits=1 / 3)
    add("10 groups, a third cut", normal, shared.grouped, cut=1 / 3)
    add("cov_y", both, shared.correlated)
    add("cov_y, noisy x", normal, shared.correlated, xerr=0.1)
    return studies


def _with_function(
    function: Any, fitter: type, simulation: Simulation, seed: int
) -> dict[str, Any]:
    data = simulation.data | {"yerr": function}
    return bayes(fitter, simulation._replace(data=data), seed, draws=500)


def _dependent_studies() -> dict[str, Study]:
    studies = {}

    def add(kind: str, name: str, fits: Any, recipe: Any, **how: Any) -> None:
        studies[name] = Study(kind, partial(recipe, **how), fits)

    fits = {"t-cup": partial(_with_function, np.sqrt, TcupFitter)}
    for least in (0.1, 0.3, 1, 3):
        name = f"{least:g} to {3 * least:g} counts"
        add("counts", name, fits, dependent.counts, least=least)
    add("counts", "a histogram", fits, dependent.histogram)

    return studies


def _with_keywords(
    fitter: type,
    keywords: dict[str, Any],
    simulation: Simulation,
    seed: int,
    **settings: Any,
) -> dict[str, Any]:
    simulation = simulation._replace(data=simulation.data | keywords)
    return bayes(fitter, simulation, seed, draws=500, **settings)


def _group_studies() -> dict[str, Study]:
    studies = {}

    def fit(fitter: type = TcupFitter, **keywords: Any) -> Method:
        return partial(_with_keywords, fitter, keywords)

    def add(kind: str, name: str, fits: Any, recipe: Any, **how: Any) -> None:
        studies[name] = Study(kind, partial(recipe, **how), fits)

    line = ["slope", "intercept"]
    both = {"t-cup": fit(pool=line), "n-cup": fit(NcupFitter, pool=line)}
    normal = {"n-cup": both["n-cup"]}
    add("pooling", "5 groups of 20", both, groups.own_slopes, count=5, size=100)
    for name, how in {
        "30 groups, 150 objects": {"count": 30, "size": 150, "even": False},
        "200 groups, 400 objects": {"count": 200, "size": 400, "even": False},
        "no spread in the slopes": {"spread": 0},
        "errors in x": {"xerr": 0.2},
        "a quarter limits": {"limits": True},
        "a quarter cut": {"cut": True},
    }.items():
        add("pooling", name, normal, groups.own_slopes, **how)
    add(
        "pooling",
        "scatters differ",
        {"n-cup": fit(NcupFitter, pool="sigma_68")},
        groups.own_scatters,
    )
    add(
        "pooling",
        "8 line profiles",
        {"n-cup": fit(NcupFitter, pool=["amplitude", "mean"])},
        groups.profiles,
    )
    varied = {"t-cup": fit(vary=True), "n-cup": fit(NcupFitter, vary=True)}
    add("pooling", "two classes, vary", varied, groups.classes)
    return studies


def _multivariate_studies() -> dict[str, Study]:
    def fit(fitter: type, **settings: Any) -> Method:
        return partial(bayes, fitter, draws=500, **settings)

    normal, student = {"n-cup": fit(NcupFitter)}, {"t-cup": fit(TcupFitter)}
    joint = {'n-cup, "joint"': fit(NcupFitter, x_prior="joint")}
    blind = {
        f"n-cup{WITHOUT}": partial(_with_keywords, NcupFitter, {"selected_above": None})
    }
    rows = {
        "correlation 0": (normal, {"correlation": 0.0}),
        "correlation 0.5": (normal | student, {}),
        "correlation 0.95": (normal, {"correlation": 0.95}),
        "the same, 2 outputs": (normal | student, {"correlation": 0.95, "count": 2}),
        "30 % missing": (normal, {"missing": 0.3}),
        "errors of 0.3 in x, correlation 0": (normal, {"xerr": 0.3, "correlation": 0.0}),
        "errors of 0.3 in x": (joint, {"xerr": 0.3}),
        "t(3) scatter, 30 % missing": (student, {"nu": 3, "missing": 0.3}),
        "2 % outliers in each output": (student, {"outliers": 0.02}),
        "20 % limits in each of 2 outputs": (normal, {"limits": 0.2, "count": 2}),
        "half cut on the first output": (normal | blind, {"cut": True, "size": 200}),
        "a line and a parabola": (normal, {"curved": True, "count": 2}),
    }
    return {
        name: Study("multivariate", partial(multivariate.several, **how), fits)
        for name, (fits, how) in rows.items()
    }


def _from_error_bars(simulation: Simulation, seed: int) -> dict[str, Any]:
    return bayes(
        NcupFitter, samples.as_error_bars(simulation), seed, draws=500, priors="paper"
    )


def _sample_studies() -> dict[str, Study]:
    def fit(fitter: type, **keywords: Any) -> Method:
        return partial(_with_keywords, fitter, keywords, priors="paper")

    normal, student = {"n-cup": fit(NcupFitter)}, {"t-cup": fit(TcupFitter)}
    joint = {'n-cup, "joint"': partial(fit(NcupFitter), x_prior="joint")}
    bars = {"n-cup, error bars": _from_error_bars}
    flat = {"n-cup, prior left in": fit(NcupFitter, sample_log_prior=None)}
    blind = {"n-cup, no weights": fit(NcupFitter, object_weights=None)}
    shaped, weighted = samples.shaped, samples.weighted
    tables = {
        "samples": {
            "skewed x": (normal | student, shaped, {}),
            "two peaks in x": (normal, shaped, {"shape": "two peaks"}),
            "skewed y": (normal | bars, shaped, {"shape": "skewed y"}),
            "a banana in x and y": (normal | bars, shaped, {"shape": "banana"}),
            "an informative prior": (normal | flat, samples.under_a_prior, {}),
            "a hard edge": (normal | joint | bars, samples.at_an_edge, {}),
        },
        "weights": {
            "weights of 1 to 10": (normal | blind, weighted, {}),
            "the same, N = 100": (normal, weighted, {"size": 100}),
            "the same, t(4) scatter": (student, weighted, {"nu": 4}),
            "the same, errors of 0.3 in x": (normal, weighted, {"xerr": 0.3}),
            "weights of 1 to 50": (normal, weighted, {"least": 0.02, "size": 1000}),
            "weights of 1 to 50, N = 100": (normal, weighted, {"least": 0.02, "size": 100}),
            "unbounded weights": (normal, weighted, {"volume": True, "size": 1000}),
        },
    }
    return {
        f"{name} ({kind})": Study(kind, partial(recipe, **how), fits)
        for kind, rows in tables.items()
        for name, (fits, recipe, how) in rows.items()
    }


def _broken_studies() -> dict[str, Study]:
    def fit(fitter: type, **settings: Any) -> Method:
        return partial(bayes, fitter, draws=500, **settings)

    normal = {"n-cup": fit(NcupFitter, scatter="segments")}
    student = {"t-cup": fit(TcupFitter, scatter="segments")}
    constant = {"n-cup, one scatter": fit(NcupFitter)}
    two = {"slopes": (1, -1, 2), "knots": (-0.6, 0.6), "widths": (0.15, 0.4, 0.25)}
    lines = {
        "one knot": (normal | student, {}),
        "one knot, t(4) scatter": (student, {"nu": 4}),
        "two knots, N = 250": (normal, two | {"size": 250}),
        "exact x": (normal, {"xerr": 0}),
        "errors of 0.25 in x": (constant, {"xerr": 0.25, "widths": (0.4, 0.4)}),
        "a straight line": (constant, {"slopes": (1, 1), "widths": (0.3, 0.3)}),
    }
    studies = {
        name: Study("broken", partial(broken.broken_line, **how), fits)
        for name, (fits, how) in lines.items()
    }
    for name, how in {
        "60 points in 1,000 days": {},
        "the same, from day 59,000": {"start": 59_000},
        "the same, noise of 1": {"noise": 1.0},
    }.items():
        simulate = partial(broken.light_curve, **how)
        studies[name] = Study("periodic", simulate, {"t-cup": fit(TcupFitter)})
    return studies


def _inverted(
    fitter: type, simulation: Simulation, seed: int, **settings: Any
) -> dict[str, Any]:
    """The share of the new objects' true inputs that is within each interval."""
    model, data, new = simulation
    with warnings.catch_warnings(action="ignore", category=TcupWarning):
        fitted = fitter(seed=seed, progress=False, draws=250, **settings)(model, **data)
        draws = fitted.posterior.invert(new["y"], data["yerr"], draws=399)
    place = np.abs(((draws < new["x"]).sum(axis=0) + 0.5) / (len(draws) + 1) - 0.5)
    return {"within": {f"{level} %": np.mean(place < level / 200) for level in (68, 95)}}


def _inverse_studies() -> dict[str, Study]:
    rows: dict[str, tuple[type, str, dict[str, Any]]] = {
        "a line": (NcupFitter, "constant", {}),
        "a line, N = 20": (NcupFitter, "constant", {"size": 20}),
        "a line, t(3) scatter": (TcupFitter, "constant", {"nu": 3}),
        "a line, exponential x": (TcupFitter, "constant", {"parent": "exponential"}),
        "a line, orthogonal": (NcupFitter, "orthogonal", {}),
        "a fan": (TcupFitter, "varying", {"relation": "fan"}),
        "a parabola": (NcupFitter, "constant", {"relation": "parabola"}),
        "a broken line": (NcupFitter, "segments", {"relation": "broken"}),
    }
    return {
        name: Study(
            "inverse",
            partial(broken.with_new_objects, **how),
            {f"{fitter.__name__}, {form}": partial(_inverted, fitter, scatter=form)},
        )
        for name, (fitter, form, how) in rows.items()
    }


STUDIES = (
    _studies()
    | _multivariate_studies()
    | _sample_studies()
    | _broken_studies()
    | _inverse_studies()
)


def run_one(name: str, index: int, methods: list[str] | None = None) -> dict[str, Any]:
    """Make and fit one data set, which depends on the study's name and the index alone."""
    study = STUDIES[name]
    simulation = study.simulate(np.random.default_rng([zlib.crc32(name.encode()), index]))
    fits = {m: study.methods[m](simulation, index) for m in methods or study.methods}
    return {"study": name, "index": index, "fits": fits}


def uniformity(ranks: Any, bins: int = 10) -> float:
    """The p-value of Pearson's chi-squared test that the ranks are uniform."""
    counts = np.bincount(np.asarray(ranks) * bins // (RANKED_DRAWS + 1), minlength=bins)
    return float(stats.chisquare(counts).pvalue)
