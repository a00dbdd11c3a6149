"""Time astropy-tcup beside the tcup package, and on its own.

    python -m benchmarks.speed [--peer PYTHON] [--quick] [--publish]

Every time is of a fresh process. Ours are medians of several, and each is divided by
the import time F measured just before it, since a shared machine's speed drifts.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from . import grid, recipes
from .curves import CURVES
from .real_data import DATA, real_data
from .tables import publish

ROOT = Path(__file__).parents[1]
WORKER = str(Path(__file__).with_name("speed_worker.py"))
# Bytecode must be cached, as it is in a normal installation.
ENVIRONMENT = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
ENVIRONMENT["PYTHONPATH"] = str(ROOT)
Rows = list[dict[str, Any]]
_OPTIONS = (
    "background",
    "varying",
    "orthogonal",
    "selection",
    "limits on both axes",
    "fluxes at S/N 4",
    "yerr=np.sqrt",
    "conditional x_prior",
)


class Bench:
    """Writes data sets to a folder, and runs workers on them."""

    def __init__(self, folder: Path, repeats: int) -> None:
        self.folder, self.repeats = folder, repeats
        self.rng = np.random.default_rng(0)
        self.import_times: list[float] = []

    def store(self, data: dict[str, Any], label: str = "line") -> str:
        *inputs, output = (name for name in "xyz" if name in data)
        ones = np.ones(len(data["x"]))
        errors = np.transpose([data[f"{name}err"] * ones for name in inputs])
        correlation = np.eye(len(inputs)) * ones[:, None, None]
        if "corr" in data:
            correlation[:, 0, 1] = correlation[:, 1, 0] = data["corr"]
        path = self.folder / f"{label}{len(list(self.folder.iterdir()))}.npz"
        np.savez(
            path,
            inputs=np.transpose([data[name] for name in inputs]),
            output=data[output],
            error=data[f"{output}err"] * ones,
            cov_x=correlation * errors[:, None] * errors[..., None],
        )
        return str(path)

    def lines(self, *sizes: int) -> list[str]:
        return [self.store(recipes.t_scatter(self.rng, size).data) for size in sizes]

    def once(
        self,
        *arguments: str,
        python: str = sys.executable,
        cache: str = "kept",
        time_imports: bool = True,
    ) -> dict[str, Any]:
        """``cache`` is "kept" from run to run, "empty" or "off"."""
        folder = (
            self.folder / "programs"
            if cache == "kept"
            else tempfile.mkdtemp(dir=self.folder)
        )
        environment = {
            **ENVIRONMENT,
            "ASTROPY_TCUP_CACHE": "off" if cache == "off" else str(folder),
        }
        if time_imports:
            imports, start = "import astropy.modeling.fitting, jax, numpyro", time.time()
            subprocess.run([sys.executable, "-c", imports], check=True, env=ENVIRONMENT)
            self.import_times.append(time.time() - start)
        start = time.time()
        run = subprocess.run(
            [python, WORKER, *arguments], capture_output=True, text=True, env=environment
        )
        if run.returncode:
            sys.exit(run.stderr)
        result = json.loads(run.stdout.splitlines()[-1])
        wall = result.get("finished", time.time()) - start
        return {**result, "wall": wall, "F": self.import_times[-1]}

    def typical(
        self, *arguments: str, cache: str = "kept", most: int = 3
    ) -> dict[str, Any]:
        runs = [self.once(*arguments, cache=cache) for _ in range(min(self.repeats, most))]
        for run in runs:
            run["repeat"] = np.mean(run["repeats"] or [np.nan])
            run["worst"] = max(run["repeats"] or [np.nan])
            run["wall/F"], run["repeat/F"] = (
                run["wall"] / run["F"],
                run["repeat"] / run["F"],
            )
        return {
            key: np.median([run[key] for run in runs])
            for key in runs[0]
            if key != "repeats"
        }


def race(bench: Bench, peer: str, quick: bool) -> Rows:
    """The lowest bulk ESS for each second of a whole process."""
    cases = {
        "Kelly, N = 39": bench.store(real_data("kelly")[1]),
        "Park, N = 31": bench.store(real_data("park_fwhm")[1]),
        "N = 200": bench.lines(200)[0],
        "N = 1,000": bench.lines(1000)[0],
    }

    def describe(run: dict[str, Any]) -> str:
        return "{wall:.1f} s, ESS {ess:.0f}, {divergences:.0f} divergences".format(**run)

    rows = []
    for name, path in list(cases.items())[: 1 if quick else None]:
        ours = bench.typical("ours", path, cache="off")
        theirs = bench.once("peer", path, "4", python=peer)
        ratio = (ours["ess"] / ours["wall"]) / (theirs["ess"] / theirs["wall"])
        both = {"astropy-tcup": describe(ours), "tcup 0.7.1": describe(theirs)}
        rows.append({"case": name, **both, "ratio": f"{ratio:.0f}"})
    return rows


def _in_f(run: dict[str, Any], key: str) -> str:
    return f"{run[f'{key}/F']:.2f} F ({run[key]:.2f} s)"


def _process(run: dict[str, Any]) -> str:
    return f"{_in_f(run, 'wall')}, {run['memory']:.0f} MB, ESS {run['ess']:.0f}"


def small(bench: Bench) -> Iterator[tuple[str, str]]:
    """Lines and curves of everyday sizes."""
    run = bench.typical("ours", *bench.lines(39, 35, 37, 41, 45, 50))
    yield "whole process, N = 39, cache filled", _process(run)
    yield (
        "the same, cache empty",
        _process(bench.typical("ours", *bench.lines(39), cache="empty")),
    )
    yield (
        "another fit, N = 35 to 50",
        f"{_in_f(run, 'repeat')}, compilations: {run['compilations']:.0f}",
    )
    run = bench.typical("ours", *bench.lines(1000, 990, 1030), most=1)
    yield "another fit, N = 1,000", _in_f(run, "repeat")
    inputs = [bench.rng.normal(5, 2, size) for size in (40, 10, 40, 100)]
    exact = (bench.store({"x": x, "y": 1 + 2 * x, "xerr": 0, "yerr": 0}) for x in inputs)
    yield (
        "another fit, points with no noise",
        _in_f(bench.typical("ours", *exact, most=1), "repeat"),
    )
    for name, recipe in CURVES.items():
        run = bench.typical("curve", name, most=1)
        figures = f"{_in_f(run, 'repeat')}, ESS {run['ess']:.0f}"
        figures += f"; the first took {run['first']:.1f} s"
        yield f"another fit. {recipe.__doc__}", figures


def large(bench: Bench) -> Iterator[tuple[str, str]]:
    """Catalogues, populations and long loops."""
    for size in (100_000, 1_000_000):
        run = bench.typical("ours", *bench.lines(size), cache="empty", most=1)
        yield f"whole process, N = {size:,}, cache empty", _process(run)
    run = bench.once("objects", *bench.lines(100_000))
    seconds, memory = run["objects"]
    yield (
        "objects(), N = 100,000",
        f"{seconds / run['F']:.2f} F ({seconds:.1f} s), {memory:.0f} MB",
    )
    run = bench.once("stages", bench.store(recipes.clumps(bench.rng, 10_000, 3).data))
    seconds = run["population"]
    yield (
        "population of three clumps, N = 10,000",
        f"{seconds / run['F']:.2f} F ({seconds:.2f} s)",
    )
    yield "check(), N = 1,000", _in_f(bench.typical("check", *bench.lines(1000)), "repeat")
    for spread in (0.25, 1.0):
        paths = [
            bench.store(recipes.noisy_input(bench.rng, spread).data) for _ in range(13)
        ]
        default, joint = (
            np.mean(bench.once(k, *paths)["repeats"]) for k in ("ours", "joint")
        )
        yield (
            f'x_prior="joint" over the default, spread {spread}',
            f"{joint / default:.1f} for another fit",
        )
    run = bench.typical("spectra", most=1)
    yield "200 lines of 30 points through parallel_fit_dask", _in_f(run, "repeat")
    growth = bench.once("loop", *bench.lines(*range(30, 50)))["growth"]
    yield "memory growth from fit 50 to fit 300", f"{growth:.1f} MB"


def uniform(bench: Bench) -> Iterator[tuple[str, str]]:
    """A large sample that is unlike the paper's recipe."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 50_000)
    x, y = rng.normal(x, 0.03), rng.normal(1 + 2 * x, np.hypot(0.39, 0.3))
    path = bench.store({"x": x, "y": y, "xerr": 0.03, "yerr": 0.3})
    for worker, label in (
        ("ours", "whole process, N = 50,000, uniform inputs, normal scatter, cache empty"),
        ("one_gaussian", "the same, with n_components=1"),
    ):
        yield label, _process(bench.typical(worker, path, cache="empty", most=1))


def variety(bench: Bench, sizes: tuple[int, ...]) -> Rows:
    """The median and the worst of the grid's data sets, for each size."""
    rows = []
    for size in sizes:
        cases, fits = grid.cases(size), "1" if size == max(grid.SIZES) else "2"
        runs = [
            bench.once(
                "ordinary", str(size), str(index), fits, cache="empty", time_imports=False
            )
            for index in range(len(cases))
        ]
        columns = {
            "whole process (s)": [run["wall"] for run in runs],
            "another fit (s)": [seconds for run in runs for seconds in run["repeats"]],
            "memory (MB)": [run["memory"] for run in runs],
        }
        rows.append({"N": f"{size:,}"})
        for name, own in columns.items():
            style = ",.0f" if "MB" in name else ".1f"
            if own:
                rows[-1][name] = f"{np.median(own):{style}} / {max(own):{style}}"
        rows[-1]["the slowest"] = cases[np.argmax(columns["whole process (s)"])]
    return rows


def rivals(bench: Bench) -> Rows:
    """Other ways to fit one curve."""
    return [
        {
            "fitter": name,
            "seconds": f"{seconds:.3g}",
            "lowest ESS": f"{size:.0f}" if size else "",
        }
        for name, (seconds, size) in bench.once("rivals")["rivals"].items()
    ]


def extensions(bench: Bench, sizes: tuple[int, ...]) -> Rows:
    """Another fit of a line with each option."""
    return [
        {"option": name}
        | {
            f"N = {size:,}": _in_f(
                bench.typical("option", name, str(size), most=1), "repeat"
            )
            for size in sizes
        }
        for name in _OPTIONS
    ]


def sharing(bench: Bench) -> Rows:
    """Another fit of a line to objects that share errors."""
    real = {
        "mcconnell": "73 black holes, with no groups",
        "mcconnell_types": "the same in two classes, with vary=True",
        "cepheids": "1,858 Cepheids in 22 hosts",
        "cepheids_pooled": "the same, with pooled slopes",
    }
    cases = real if DATA.is_dir() else {}
    cases |= {"groups": "10,000 points in 500 groups", "cov_y": "cov_y of 1,000 points"}
    rows = []
    for name, label in cases.items():
        rows.append({"data": label})
        for kind in ("NcupFitter", "TcupFitter"):
            run = bench.typical("shared", name, kind, most=1)
            rows[-1][kind] = f"{_in_f(run, 'repeat')}, {run['memory']:,.0f} MB"
    return rows


def outputs(bench: Bench) -> Rows:
    """Another fit of several lines, and the first fit of their kind."""
    rows = []
    for count, size in ((2, 50), (4, 50), (3, 2000), (3, 4000)):
        rows.append({"outputs": count, "N": f"{size:,}"})
        for kind in ("NcupFitter", "TcupFitter"):
            run = bench.typical("several", str(count), str(size), kind, most=1)
            figures = f"first {run['first']:.0f} s, {run['memory']:,.0f} MB"
            worst = f"worst {run['worst']:.1f} s"
            rows[-1][kind] = f"{_in_f(run, 'repeat')}, {worst}; {figures}"
    return rows


def samples_and_weights(bench: Bench) -> Rows:
    """Another fit of a line by t-cup."""
    labels = {
        "skewed": "4,000 skewed samples of x",
        "banana": "4,000 joint samples, in a banana",
        "weights": "object_weights",
        "no weights": "the same data without them",
    }
    return [
        {"data": label}
        | {
            f"N = {size:,}": _in_f(
                bench.typical("sampled", name, str(size), "TcupFitter", most=1), "repeat"
            )
            for size in (100, 2000)
        }
        for name, label in labels.items()
    ]


def planets(bench: Bench) -> Rows:
    """Chen's broken line, and the inverse of that fit."""
    rows = []
    for kind in ("NcupFitter", "TcupFitter"):
        first, later = (bench.typical("planets", kind, cache=a) for a in ("empty", "kept"))
        row = {"fitter": kind, "a script, compiling": _in_f(first, "wall")}
        row["the same again"] = _in_f(later, "wall")
        rows.append(row | {"invert, 10,000 radii": _in_f(later, "repeat")})
    return rows


def stages(bench: Bench) -> Rows:
    """Where a fresh process spends its seconds."""
    rows = []
    for size in (39, 1000, 10_000):
        run = bench.once("stages", *bench.lines(size), cache="off")
        rows.append(
            {
                "N": f"{size:,}",
                **{k: f"{v:.2f}" for k, v in run.items() if k not in ("wall", "F")},
            }
        )
    return rows


def machine(bench: Bench) -> Rows:
    """What the figures were measured on."""
    info, processor = Path("/proc/cpuinfo"), platform.processor()
    if info.exists() and "model name" in (text := info.read_text()):
        processor = text.split("model name")[1].split("\n")[0].strip("\t: ")
    low, median, high = np.quantile(bench.import_times, [0.1, 0.5, 0.9])
    return [
        {
            "processor": f"{processor}, {os.cpu_count()} cores",
            "Python": platform.python_version(),
            **{name: version(name) for name in ("jax", "numpyro", "astropy")},
            "F (10 to 90 %)": f"{median:.1f} s ({low:.1f} to {high:.1f})",
        }
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer", help="the Python of an environment that has tcup 0.7.1")
    parser.add_argument("--quick", action="store_true", help="small cases, once each")
    parser.add_argument("--publish", action="store_true", help="write into docs/measured")
    options = parser.parse_args()
    output = ROOT / ("docs/measured" if options.publish else "benchmarks/output")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), 1 if options.quick else 3)
        bench.once("ours", *bench.lines(20))  # fills the disk and bytecode caches
        if options.peer:
            publish(race(bench, options.peer, options.quick), "speed_peer", output)
        figures = [
            *small(bench),
            *(() if options.quick else (*large(bench), *uniform(bench))),
        ]
        publish([{"what": a, "measured": b} for a, b in figures], "speed_times", output)
        publish(rivals(bench), "speed_curve", output)
        sizes = (200,) if options.quick else (200, 2000)
        publish(extensions(bench, sizes), "speed_options", output)
        if not options.quick:
            publish(sharing(bench), "speed_shared", output)
            publish(outputs(bench), "speed_outputs", output)
            publish(samples_and_weights(bench), "speed_samples", output)
            publish(planets(bench), "speed_planets", output)
        publish(
            variety(bench, grid.SIZES[1:2] if options.quick else grid.SIZES),
            "speed_grid",
            output,
        )
        publish(stages(bench), "speed_stages", output)
        publish(machine(bench), "speed_machine", output)


if __name__ == "__main__":
    main()
