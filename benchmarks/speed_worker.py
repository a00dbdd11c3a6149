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

    from astropy_tcup import NoisyInputWarning, TcupFitter

    warnings.simplefilter("ignore", NoisyInputWarning)
    data = np.load(path)
    model = (models.Linear1D, models.Planar2D)[data["inputs"].shape[1] - 1]()
    if "curve" in path:
        model = models.Gaussian1D(2, 0.7, 1) + models.Const1D()
    arguments = (*data["inputs"].T, data["output"])
    return TcupFitter(**settings)(
        model, *arguments, weights=1 / data["error"], cov_x=data["cov_x"]
    )


def ours(*paths: str, **settings: Any) -> dict[str, Any]:
    """Fit the first file as a fresh process does, and then each of the others."""
    info = _fit(paths[0], **settings).posterior.fit_info
    result = {"finished": time.time(), "ess": min(info["ess_bulk"].values()), "repeats": []}
    result["divergences"], result["memory"] = info["divergences"], _peak_memory()
    from astropy_tcup._core.runtime.compilation import _cache

    compiled = len(_cache)
    for path in paths[1:]:
        start = time.perf_counter()
        _fit(path, **settings)
        result["repeats"].append(time.perf_counter() - start)
    return {**result, "compilations": len(_cache) - compiled}


def joint(*paths: str) -> dict[str, Any]:
    """As `ours`, with the population sampled."""
    return ours(*paths, x_prior="joint")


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


def stages(path: str) -> dict[str, Any]:
    """Seconds in each stage of a fresh process."""
    from astropy_tcup._core.sampling import nuts, run
    from astropy_tcup._inputs import x_prior

    spent = {"imports": time.perf_counter() - STARTED}

    def timed(owner: Any, attribute: str, stage: str) -> None:
        function = getattr(owner, attribute)

        def wrapper(*args: Any) -> Any:
            start = time.perf_counter()
            result = function(*args)
            if stage == "compilation":
                args[0]._advance._executable.result()
            spent[stage] = time.perf_counter() - start
            return result

        setattr(owner, attribute, wrapper)

    timed(x_prior, "fit_population", "population")
    timed(nuts.Nuts, "__init__", "compilation")
    timed(run, "find_modes", "modes")
    timed(nuts.Nuts, "sample", "sampling")
    _fit(path)
    spent["the rest"] = time.perf_counter() - STARTED - sum(spent.values())
    return spent


def _peak_memory() -> float:
    """In MB."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
