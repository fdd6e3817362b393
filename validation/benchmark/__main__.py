"""python -m validation.benchmark --data FOLDER [--only JOB ...] [--write docs/performance.md]"""

import argparse
import json
import sys
import time
from pathlib import Path

from validation.benchmark import report
from validation.benchmark.jobs import JOBS
from validation.benchmark.runner import ROOT, Failure, Runner


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m validation.benchmark",
        description="Measure pymc-slm and its peers. Exits with 1 if one of our own jobs fails.",
    )
    parser.add_argument("--data", type=Path, required=True, help="holds data/house, data/katrina")
    parser.add_argument(
        "--only",
        nargs="*",
        choices=JOBS,
        default=list(JOBS),
        metavar="JOB",
        help=f"run these and take the rest from the last run: {', '.join(JOBS)}",
    )
    parser.add_argument("--write", type=Path, metavar="PAGE", help="replace the page's tables")
    parser.add_argument("--largest", type=int, help="cap simulated sizes, for a quick trial")
    parser.add_argument("--output", type=Path, default=ROOT / "validation" / "output")
    options = parser.parse_args()
    if not (options.data / "data").is_dir():
        parser.error(f"{options.data} must hold data/house and data/katrina.")
    if options.write and not (options.write.is_file() and report.has_place(options.write)):
        parser.error(f"{options.write} must have the lines {report.START} and {report.END}.")

    runner = Runner(options.data.resolve(), options.output.resolve(), options.largest)
    saved, failed = {name: runner.folder / f"{name}.json" for name in JOBS}, False
    for name in options.only:
        print(f"{name}: ", end="", file=sys.stderr, flush=True)
        started = time.perf_counter()
        try:
            rows = list(JOBS[name](runner))
        except Failure as failure:
            rows, failed = [report.row(name, str(failure), met=False)], True
        saved[name].write_text(json.dumps({"setting": report.setting(), "rows": rows}, indent=1))
        print(f"{time.perf_counter() - started:.0f} s", file=sys.stderr)

    text = report.tables([json.loads(path.read_text()) for path in saved.values() if path.exists()])
    print(text)
    if options.write:
        report.rewrite(options.write, text)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
