"""Run seeded studies on all cores, with a log from which a stopped run picks up."""

import argparse
import json
import multiprocessing
import os
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice
from multiprocessing.pool import Pool
from pathlib import Path
from typing import Any

from tqdm import tqdm

ROOT = Path(__file__).parents[1]
#: From a study's name and a data set's index, to a result that holds both.
RunOne = Callable[[str, int], dict[str, Any]]


def chosen_folder(doc: str) -> Path:
    """Where a command whose only option is ``--publish`` writes its table."""
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("--publish", action="store_true", help="write into docs/measured")
    return ROOT / ("docs/measured" if parser.parse_args().publish else "benchmarks/output")


def make_parser(doc: str) -> argparse.ArgumentParser:
    """With the options that `run_all` reads."""
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("--sets", type=int, help="the most data sets for each study")
    parser.add_argument(
        "--quick", action="store_const", const=10, dest="sets", help="the same as --sets 10"
    )
    parser.add_argument("--output", type=Path, default=ROOT / "benchmarks/output")
    parser.add_argument("--publish", action="store_true", help="write into docs/measured")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    return parser


def read_log(path: Path) -> dict[tuple[str, int], Any]:
    """Finished data sets. A line that was cut short is simply run again."""
    results = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            result = json.loads(line)
        except json.JSONDecodeError:
            continue
        results[result["study"], result["index"]] = result
    return results


def _take_a_core(cores: Any) -> None:
    os.sched_setaffinity(0, {cores.get()})


def make_pool(jobs: int) -> Pool:
    """Processes that keep to a core each, since their threads would slow each other."""
    context = multiprocessing.get_context("spawn")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if not hasattr(os, "sched_setaffinity"):  # as on macOS and Windows
        return context.Pool(jobs)
    cores = context.SimpleQueue()
    for core in islice(cycle(os.sched_getaffinity(0)), jobs):
        cores.put(core)
    return context.Pool(jobs, _take_a_core, (cores,))


def _run(run_one: RunOne, task: tuple[str, int]) -> dict[str, Any]:
    return run_one(*task)


def run_all(
    run_one: RunOne, counts: dict[str, int], options: argparse.Namespace, name: str
) -> tuple[list[dict[str, Any]], Path]:
    """The results for this many data sets of each study, and the folder for a report."""
    options.output.mkdir(parents=True, exist_ok=True)
    log = options.output / f"{name}.jsonl"
    tasks = [
        (study, index)
        for study, count in counts.items()
        for index in range(min(count, options.sets or count))
    ]
    results = read_log(log)
    if todo := [task for task in tasks if task not in results]:
        with make_pool(options.jobs) as pool, log.open("a") as file:
            finished = pool.imap_unordered(partial(_run, run_one), todo)
            for result in tqdm(finished, total=len(tasks), initial=len(tasks) - len(todo)):
                print(f"\n{json.dumps(result)}", end="", file=file, flush=True)
                results[result["study"], result["index"]] = result
    folder = ROOT / "docs/measured" if options.publish else options.output
    return [results[task] for task in tasks], folder
