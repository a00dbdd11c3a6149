"""Run the calibration studies, then write their tables and rank plots.

    python -m benchmarks.calibration [--quick] [--publish]

Each finished data set is appended to a log, so a run that is stopped picks up where
it left off. Delete the output folder to start again.
"""

import argparse
import json
import multiprocessing
import os
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .calibration_report import write_report
from .studies import STUDIES, run_one

ROOT = Path(__file__).parents[1]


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


def _run(task: tuple[str, int]) -> dict[str, Any]:
    return run_one(*task)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="10 data sets for each study")
    parser.add_argument(
        "--only", nargs="+", choices=sorted({s.kind for s in STUDIES.values()})
    )
    parser.add_argument("--output", type=Path, default=ROOT / "benchmarks/output")
    parser.add_argument("--publish", action="store_true", help="write into docs/measured")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()

    options.output.mkdir(parents=True, exist_ok=True)
    log = options.output / "calibration.jsonl"
    tasks = [
        (name, index)
        for name, study in STUDIES.items()
        if not options.only or study.kind in options.only
        for index in range(10 if options.quick else study.size)
    ]
    results = read_log(log)
    if todo := [task for task in tasks if task not in results]:
        with (
            multiprocessing.get_context("spawn").Pool(options.jobs) as pool,
            log.open("a") as file,
        ):
            finished = pool.imap_unordered(_run, todo)
            for result in tqdm(finished, total=len(tasks), initial=len(tasks) - len(todo)):
                print(f"\n{json.dumps(result)}", end="", file=file, flush=True)
                results[result["study"], result["index"]] = result

    folder = ROOT / "docs/measured" if options.publish else options.output
    write_report([results[task] for task in tasks], folder)


if __name__ == "__main__":
    main()
