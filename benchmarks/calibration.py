"""Run the calibration studies, then write their tables and rank plots.

    python -m benchmarks.calibration [--sets N] [--publish]

Each finished data set is appended to a log, so a run that is stopped picks up where
it left off. Delete the output folder to start again.
"""

from .calibration_report import write_report
from .runner import make_parser, run_all
from .studies import STUDIES, run_one


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=sorted({s.kind for s in STUDIES.values()})
    )
    options = parser.parse_args()
    counts = {
        name: study.sets
        for name, study in STUDIES.items()
        if not options.only or study.kind in options.only
    }
    write_report(*run_all(run_one, counts, options, "calibration"))


if __name__ == "__main__":
    main()
