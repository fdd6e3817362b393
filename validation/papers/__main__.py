"""python -m validation.papers --data FOLDER"""

import argparse
import sys
import time
from pathlib import Path

import matplotlib

from validation.papers import bgr2015, gbr2017, gbr2020, pb2023
from validation.papers.report import Report
from validation.papers.sources import Sources

PUBLICATIONS = {"gbr2017": gbr2017, "gbr2020": gbr2020, "bgr2015": bgr2015, "pb2023": pb2023}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m validation.papers",
        description="Recompute four publications' tables and figures. Exits with 1 on a miss.",
    )
    parser.add_argument("--data", type=Path, required=True, help="holds data/ and reference/")
    parser.add_argument("--only", nargs="+", choices=PUBLICATIONS, default=list(PUBLICATIONS))
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "output")
    options = parser.parse_args(arguments)
    published = options.data / "reference" / "published"
    if not (published.is_dir() and (options.data / "data").is_dir()):
        parser.error(f"{options.data} must hold data/ and reference/published/.")

    matplotlib.use("Agg")
    options.output.mkdir(parents=True, exist_ok=True)
    report, started = Report(options.output), time.process_time()
    for name in options.only:
        done = len(report.tables)
        PUBLICATIONS[name].run(Sources(options.data), report)
        for table in report.tables[done:]:
            print(table.text(everything=False), flush=True)
    report.save()

    files = {path.stem for name in options.only for path in published.glob(f"{name}_*.csv")}
    skipped = sorted(files - {table.source for table in report.tables})
    if skipped:
        print(f"MISS: these published tables were not recomputed: {skipped}")
    verdicts = report.frame["verdict"].value_counts()
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()), end=" ")
    print(f"in {time.process_time() - started:.0f} s of CPU. Rows and figures: {options.output}")
    return int(bool(skipped) or "MISS" in verdicts)


if __name__ == "__main__":
    sys.exit(main())
