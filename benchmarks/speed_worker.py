"""One measurement for `benchmarks.speed`, in a process of its own.

The peer's environment runs this file too, so it imports nothing of ours up front.
"""

import json
import resource
import sys
import time
from typing import Any

STARTED = time.perf_counter()


def peer(path: str, devices: str) -> dict[str, Any]:
    """The tcup package, with its chains on this many host devices."""
    import numpyro

    numpyro.set_host_device_count(int(devices))
    import numpy as np
    import tcup

    data = np.load(path)
    result = tcup.tcup(
        data["inputs"],
        data["output"],
        data["error"],
        cov_x=data["cov_x"],
        seed=0,
        progress_bar=False,
    )
    finished = time.time()
    import arviz

    ess = arviz.ess(result, var_names=["alpha", "beta", "sigma_68", "nu"], method="bulk")
    return {
        "finished": finished,
        "ess": min(float(values.min()) for values in ess.values()),
        "divergences": int(result.sample_stats["diverging"].sum()),
    }


def _fit(path: str, **settings: Any) -> Any:
    import warnings

    import numpy as np
    from astropy.modeling import models

    from astropy_tcup import TcupFitter, TcupWarning

    warnings.simplefilter("ignore", TcupWarning)
    data = np.load(path)
    model = (models.Linear1D, models.Planar2D)[data["inputs"].shape[1] - 1]()
    arguments = (*data["inputs"].T, data["output"])
    errors = {f"{'yz'[len(arguments) - 2]}err": data["error"], "cov_x": data["cov_x"]}
    return TcupFitter(**settings)(model, *arguments, **errors)


def ours(*paths: str, **settings: Any) -> dict[str, Any]:
    """Fit the first file as a fresh process does, and then each of the others."""
    info = _fit(paths[0], **settings).posterior.fit_info
    result = {"finished": time.time(), "ess": min(info["ess_bulk"].values()), "repeats": []}
    result["divergences"], result["memory"] = info["divergences"], _peak_memory()
    from astropy_tcup._inference.runtime.compilation import _cache

    compiled = len(_cache)
    for path in paths[1:]:
        start = time.perf_counter()
        _fit(path, **settings)
        result["repeats"].append(time.perf_counter() - start)
    return {**result, "compilations": len(_cache) - compiled}


def joint(*paths: str) -> dict[str, Any]:
    """As `ours`, with the population sampled."""
    return ours(*paths, x_prior="joint")


def one_gaussian(*paths: str) -> dict[str, Any]:
    """As `ours`, with a single Gaussian for the population."""
    return ours(*paths, n_components=1)


def curve(name: str) -> dict[str, Any]:
    """Four data sets of one of `benchmarks.curves`."""
    import numpy as np

    from astropy_tcup import TcupFitter
    from benchmarks.curves import CURVES

    times, sizes = [], []
    for seed in range(4):
        model, data, _ = CURVES[name](np.random.default_rng(seed))
        start = time.perf_counter()
        info = TcupFitter()(model, **data).posterior.fit_info
        times.append(time.perf_counter() - start)
        sizes.append(min(info["ess_bulk"].values()))
    return {"first": times[0], "repeats": times[1:], "ess": min(sizes)}


def ordinary(size: str, index: str, fits: str) -> dict[str, Any]:
    """One case of `benchmarks.grid`, fitted once or twice."""
    import numpy as np

    from astropy_tcup import TcupFitter
    from benchmarks.grid import cases

    rng = np.random.default_rng([int(size), int(index)])
    model, data = cases(int(size))[int(index)].simulate(rng, int(size))
    TcupFitter()(model, **data)
    result = {"finished": time.time(), "memory": _peak_memory(), "repeats": []}
    if int(fits) > 1:
        start = time.perf_counter()
        TcupFitter(seed=1)(model, **data)
        result["repeats"] = [time.perf_counter() - start]
    return result


def option(name: str, size: str) -> dict[str, Any]:
    """Data sets that need one option, each fitted twice: the first may compile."""
    import numpy as np

    from astropy_tcup import TcupFitter
    from benchmarks import dependent, recipes, surveys

    settings, recipe, *how = {
        "background": ({"background": True}, recipes.interlopers, 0.1),
        "varying": ({"scatter": "varying"}, recipes.fan, 0.6),
        "orthogonal": ({"scatter": "orthogonal"}, recipes.perpendicular, 1.0),
        "selection": ({}, surveys.selected),
        "limits on both axes": ({}, surveys.limits_on_both),
        "fluxes at S/N 4": ({}, surveys.noisy_fluxes, 4.0),
        "yerr=np.sqrt": ({}, dependent.counts),
        "conditional x_prior": ({"x_prior": "conditional"}, dependent.noisier),
    }[name]
    times = []
    for seed in range(3):
        model, data, _ = recipe(np.random.default_rng(seed), *how, size=int(size))
        data |= {"yerr": np.sqrt} if name == "yerr=np.sqrt" else {}
        TcupFitter(**settings)(model, **data)
        start = time.perf_counter()
        TcupFitter(seed=1, **settings)(model, **data)
        times.append(time.perf_counter() - start)
    return {"repeats": times}


def shared(name: str, kind: str) -> dict[str, Any]:
    """A sample whose objects share errors, fitted again after a fit that may compile."""
    import numpy as np

    import astropy_tcup
    from benchmarks.real_data import real_data
    from benchmarks.shared import correlated, grouped

    rng, fitter = np.random.default_rng(0), getattr(astropy_tcup, kind)
    if name.startswith(("cepheids", "mcconnell")):
        model, data = real_data(name)
    else:
        model, data, _ = (
            grouped(rng, 500, 10_000) if name == "groups" else correlated(rng, 1000)
        )
    fitter()(model, **data)
    repeats = []
    for seed in range(1, 2 if len(data["y"]) > 100 else 6):
        start = time.perf_counter()
        fitter(seed=seed)(model, **data)
        repeats.append(time.perf_counter() - start)
    return {"repeats": repeats, "memory": _peak_memory()}


def several(count: str, size: str, kind: str) -> dict[str, Any]:
    """Several outputs, fitted again after a fit that may compile."""
    import numpy as np

    import astropy_tcup
    from benchmarks import multivariate

    rng, seconds = np.random.default_rng(0), []
    for seed in range(7):
        models, data, _ = multivariate.several(rng, int(count), int(size))
        start = time.perf_counter()
        getattr(astropy_tcup, kind)(seed=seed)(models, **data)
        seconds.append(time.perf_counter() - start)
    return {"first": seconds[0], "repeats": seconds[1:], "memory": _peak_memory()}


def sampled(name: str, size: str, kind: str) -> dict[str, Any]:
    """Posterior samples or weights, fitted again after a fit that may compile."""
    import numpy as np

    import astropy_tcup
    from benchmarks import samples

    rng, seconds = np.random.default_rng(0), []
    for seed in range(2 if int(size) > 1000 and "weights" not in name else 4):
        if "weights" in name:
            model, data, _ = samples.weighted(rng, int(size))
            data["object_weights"] = (
                None if name == "no weights" else data["object_weights"]
            )
        else:
            model, data, _ = samples.shaped(rng, name, int(size), 4000)
        start = time.perf_counter()
        getattr(astropy_tcup, kind)(seed=seed)(model, **data)
        seconds.append(time.perf_counter() - start)
    return {"repeats": seconds[1:], "memory": _peak_memory()}


def planets(kind: str) -> dict[str, Any]:
    """A broken line with a scatter for each segment, and then its inverse."""
    import numpy as np

    import astropy_tcup
    from benchmarks.real_data import real_data

    model, data = real_data("planets")
    posterior = getattr(astropy_tcup, kind)(scatter="segments")(model, **data).posterior
    finished, start = time.time(), time.perf_counter()
    posterior.invert(np.resize(data["y"], 10_000), 0.03)
    return {"finished": finished, "repeats": [time.perf_counter() - start]}


def rivals() -> dict[str, Any]:
    """Seconds and the lowest bulk ESS, for one line profile with normal scatter."""
    import emcee
    import numpy as np
    from astropy.modeling.fitting import TRFLSQFitter

    from astropy_tcup import NcupFitter
    from benchmarks.curves import profile

    model, data, _ = profile(np.random.default_rng(0))
    x, y, yerr = data["x"], data["y"], data["yerr"]

    def least_squares() -> None:
        TRFLSQFitter(calc_uncertainties=True)(model, x, y, weights=np.full(200, 1 / yerr))

    def bayes(sampler: str) -> float:
        info = NcupFitter(sampler=sampler)(model, **data).posterior.fit_info
        return min(info["ess_bulk"].values())

    def log_density(values: Any) -> float:
        height, centre, width, slope, level, scatter = values
        residual = (
            y - height * np.exp(-(((x - centre) / width) ** 2) / 2) - slope * x - level
        )
        variance = yerr**2 + scatter**2
        return -(residual @ residual / variance + len(x) * np.log(variance)) / 2

    def plain_emcee() -> float:
        best = [*TRFLSQFitter()(model, x, y).parameters, yerr]
        sampler = emcee.EnsembleSampler(32, 6, log_density)
        sampler.run_mcmc(np.random.default_rng(0).normal(best, 1e-3, (32, 6)), 4500)
        return 32 * 4000 / sampler.get_autocorr_time(discard=500, tol=0).max()

    results = {}
    for name, run in {
        "astropy's TRFLSQFitter": least_squares,
        "NcupFitter()": lambda: bayes("auto"),
        'NcupFitter(sampler="emcee")': lambda: bayes("emcee"),
        "plain emcee, 32 walkers for 4,500 steps": plain_emcee,
    }.items():
        if run is not plain_emcee:
            run()  # imports and compiles
        start = time.perf_counter()
        size = run()
        results[name] = time.perf_counter() - start, size
    return {"rivals": results}


def spectra() -> dict[str, Any]:
    """200 lines of 30 points through ``parallel_fit_dask``, on threads."""
    import numpy as np
    from astropy.modeling.fitting import parallel_fit_dask
    from astropy.modeling.models import Linear1D

    from astropy_tcup import TcupFitter

    x = np.linspace(0, 5, 30)
    cube = np.random.default_rng(0).normal(1 + 2 * x, 0.3, (200, 30))
    start = time.perf_counter()
    parallel_fit_dask(
        model=Linear1D(),
        fitter=TcupFitter(),
        data=cube,
        weights=np.full(cube.shape, 5.0),
        world=(x,),
        fitting_axes=1,
        chunk_n_max=25,
        scheduler="threads",
    )
    return {"repeats": [time.perf_counter() - start]}


def loop(*paths: str) -> dict[str, Any]:
    """Growth of the peak memory from the 50th fit to the 300th."""
    peaks = []
    for index in range(300):
        _fit(paths[index % len(paths)], seed=index)
        peaks.append(_peak_memory())
    return {"growth": peaks[-1] - peaks[49]}


def objects(path: str) -> dict[str, Any]:
    """A fit, and then its table of objects."""
    posterior = _fit(path).posterior
    result = {"finished": time.time(), "memory": _peak_memory()}
    start = time.perf_counter()
    posterior.objects()
    result["objects"] = (time.perf_counter() - start, _peak_memory())
    return {**result, "ess": min(posterior.fit_info["ess_bulk"].values())}


def check(path: str) -> dict[str, Any]:
    """The first check() of a process."""
    posterior, start = _fit(path).posterior, time.perf_counter()
    posterior.check()
    return {"repeats": [time.perf_counter() - start]}


def stages(path: str) -> dict[str, Any]:
    """Seconds in each stage of a fresh process."""
    from astropy_tcup._inference import metropolis, nuts, run
    from astropy_tcup._inference.runtime import compilation
    from astropy_tcup._inputs import x_prior

    spent = {"imports": time.perf_counter() - STARTED}

    def timed(owner: Any, attribute: str, stage: str) -> None:
        function = getattr(owner, attribute)

        def wrapper(*args: Any) -> Any:
            start = time.perf_counter()
            result = function(*args)
            if stage == "compilation":
                result.result()
            spent[stage] = spent.get(stage, 0) + time.perf_counter() - start
            return result

        setattr(owner, attribute, wrapper)

    timed(x_prior, "fit_scaled_population", "population")
    timed(compilation, "_start", "compilation")
    timed(run, "find_modes", "modes")
    timed(nuts.Nuts, "sample", "sampling")
    timed(metropolis.Metropolis, "sample", "sampling")
    _fit(path)
    spent["the rest"] = time.perf_counter() - STARTED - sum(spent.values())
    return spent


def _peak_memory() -> float:
    """In MB."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
