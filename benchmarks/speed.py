"""Time astropy-tcup beside the tcup package, and against its own targets.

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
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from astropy.modeling.models import Gaussian1D

from . import recipes
from .real_data import DATA, real_data
from .tables import publish

ROOT = Path(__file__).parents[1]
WORKER = str(Path(__file__).with_name("speed_worker.py"))
# Bytecode must be cached, as it is in a normal installation.
ENVIRONMENT = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
Rows = list[dict[str, Any]]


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

    def once(self, *arguments: str, python: str = sys.executable) -> dict[str, Any]:
        imports = "import astropy.modeling.fitting, jax, numpyro"
        start = time.time()
        subprocess.run([sys.executable, "-c", imports], check=True, env=ENVIRONMENT)
        self.import_times.append(time.time() - start)
        start = time.time()
        run = subprocess.run(
            [python, WORKER, *arguments], capture_output=True, text=True, env=ENVIRONMENT
        )
        if run.returncode:
            sys.exit(run.stderr)
        result = json.loads(run.stdout.splitlines()[-1])
        wall = result.get("finished", time.time()) - start
        return {**result, "wall": wall, "F": self.import_times[-1]}

    def typical(self, *arguments: str) -> dict[str, Any]:
        runs = [self.once(*arguments) for _ in range(self.repeats)]
        for run in runs:
            run["repeat"] = np.mean(run["repeats"] or [np.nan])
            run["wall/F"], run["repeat/F"] = (
                run["wall"] / run["F"],
                run["repeat"] / run["F"],
            )
        return {
            key: np.median([run[key] for run in runs])
            for key in runs[0]
            if key != "repeats"
        }


def race(bench: Bench, peer: str | None, quick: bool) -> Rows:
    """The lowest bulk ESS for each second of a whole process."""
    cases = {}
    if DATA.is_dir():
        cases["Kelly, N = 39"] = bench.store(real_data("kelly")[1]), 60
        cases["Park, N = 31"] = bench.store(real_data("park_fwhm")[1]), 50
    cases["N = 200"] = bench.lines(200)[0], 500
    cases["N = 1,000"] = bench.lines(1000)[0], 800

    def describe(run: dict[str, Any]) -> str:
        return "{wall:.1f} s, ESS {ess:.0f}, {divergences:.0f} divergences".format(**run)

    rows = []
    for name, (path, target) in list(cases.items())[: 1 if quick else None]:
        ours = bench.typical("ours", path)
        rows.append({"case": name, "astropy-tcup": describe(ours)})
        if peer:
            theirs = bench.once("peer", path, "4", python=peer)
            ratio = (ours["ess"] / ours["wall"]) / (theirs["ess"] / theirs["wall"])
            rows[-1].update(
                {"tcup 0.7.1": describe(theirs), "ratio": f"{ratio:.0f}", "target": target}
            )
    return rows


def targets(bench: Bench, quick: bool) -> Rows:
    """Times in units of F, with seconds beside them."""
    rows = []

    def add(what: str, measured: str, target: str) -> None:
        rows.append({"what": what, "measured": measured, "target": target})

    def in_f(run: dict[str, Any], key: str) -> str:
        return f"{run[f'{key}/F']:.2f} F ({run[key]:.2f} s)"

    small = bench.typical("ours", *bench.lines(39, 35, 37, 41, 45, 50))
    add(
        "whole process, N = 39", f"{in_f(small, 'wall')}, {small['memory']:.0f} MB", "2.5 F"
    )
    add(
        "another fit, N = 35 to 50",
        f"{in_f(small, 'repeat')}, {small['compilations']:.0f} compilations",
        "0.1 F",
    )
    medium = bench.typical("ours", *bench.lines(1000, 990, 1030))
    add("another fit, N = 1,000", in_f(medium, "repeat"), "1 F")
    if quick:
        return rows

    large, huge = (bench.once("objects", *bench.lines(size)) for size in (10_000, 100_000))
    add(
        "whole process, N = 100,000",
        f"{huge['wall'] / np.median(bench.import_times):.0f} F "
        + "({wall:.0f} s), {memory:.0f} MB, ESS {ess:.0f}".format(**huge),
        "40 F, 2 GB",
    )
    time_ratio, memory_ratio = (huge[key] / large[key] for key in ("wall", "memory"))
    add(
        "N = 100,000 over N = 10,000",
        f"{time_ratio:.1f} in time, {memory_ratio:.1f} in memory",
        "12",
    )
    add("objects(), N = 100,000", "{:.0f} s, {:.0f} MB".format(*huge["objects"]), "2 GB")

    one, three = (
        bench.once("stages", bench.store(recipes.clumps(bench.rng, 10_000, n).data))
        for n in (1, 3)
    )
    add(
        "population of three clumps, N = 10,000",
        f"{three['population'] / three['F']:.2f} F ({three['population']:.2f} s)",
        "1 F",
    )
    add("that fit over one with one clump", f"{three['wall'] / one['wall']:.1f}", "3")

    for spread in (0.25, 1.0):
        paths = [
            bench.store(recipes.noisy_input(bench.rng, spread).data) for _ in range(13)
        ]
        default, joint = (bench.once(kind, *paths) for kind in ("ours", "joint"))
        whole, repeat = (
            joint["wall"] / default["wall"],
            np.mean(joint["repeats"]) / np.mean(default["repeats"]),
        )
        add(
            f'x_prior="joint" over the default, spread {spread}',
            f"{whole:.1f} for a process, {repeat:.1f} for another fit",
            "4",
        )

    x = np.linspace(-5, 5, 200)
    data = {
        "x": x,
        "y": bench.rng.normal(Gaussian1D(3, 1, 0.6)(x) + 1, 0.1),
        "xerr": 0,
        "yerr": 0.1,
    }
    curve = bench.typical("ours", bench.store(data, "curve"))
    add(
        "four-parameter curve, N = 200, over a line",
        f"{curve['wall/F'] / small['wall/F']:.1f} "
        + "({wall:.1f} s), ESS {ess:.0f}".format(**curve),
        "5, ESS 400",
    )
    growth = bench.once("loop", *bench.lines(*range(30, 50)))["growth"]
    add("memory growth from fit 50 to fit 300", f"{growth:.1f} MB", "none")
    return rows


def stages(bench: Bench) -> Rows:
    """Where a fresh process spends its seconds."""
    rows = []
    for size in (39, 1000, 10_000):
        run = bench.once("stages", *bench.lines(size))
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
        publish(race(bench, options.peer, options.quick), "speed_peer", output)
        publish(targets(bench, options.quick), "speed_targets", output)
        publish(stages(bench), "speed_stages", output)
        publish(machine(bench), "speed_machine", output)


if __name__ == "__main__":
    main()
