"""Execute the notebooks, and exit non-zero if one fails.

    python notebooks/run.py [--data FOLDER] [--write] [NAME ...]

A notebook lists the files that it needs under `pymc_slm.data` in its metadata.
"""

import argparse
import os
import re
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

FOLDER = Path(__file__).resolve().parent
VARIABLE = "PYMC_SLM_DATA"
CELL_SECONDS = 900
# Python prints a warning after the path of its source, and then a line of that source.
WARNING = re.compile(r"^\S.*?:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)


def absent_data(notebook: nbformat.NotebookNode, folder: Path | None) -> list[str]:
    needed = notebook.metadata.get("pymc_slm", {}).get("data", [])
    return [name for name in needed if folder is None or not (folder / name).is_file()]


def execute(notebook: nbformat.NotebookNode) -> None:
    with TemporaryDirectory() as scratch:
        client = NotebookClient(
            notebook, timeout=CELL_SECONDS, record_timing=False, coalesce_streams=True
        )
        client.execute(cwd=scratch)


def remove_paths(notebook: nbformat.NotebookNode) -> None:
    """Keep each warning's text, without the place on this machine that raised it."""
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.output_type == "stream":
                output.text = WARNING.sub(r"\1", output.text)


def main(argv: list[str] | None = None, folder: Path = FOLDER) -> int:
    paths = {path.stem: path for path in sorted(folder.glob("*.ipynb"))}
    parser = argparse.ArgumentParser(description="Execute the notebooks.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(paths)}")
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get(VARIABLE) or None,
        help=f"the folder that holds katrina/ and italy/ (default: ${VARIABLE})",
    )
    parser.add_argument("--write", action="store_true", help="save the new outputs")
    options = parser.parse_args(argv)
    if unknown := sorted(set(options.names) - set(paths)):
        parser.error(f"no notebook is named {', '.join(unknown)}; choose from {', '.join(paths)}")
    if options.data is not None:
        if not options.data.is_dir():
            parser.error(f"the data folder {options.data} does not exist")
        os.environ[VARIABLE] = str(options.data.resolve())

    failed = False
    for name in options.names or paths:
        notebook, start = nbformat.read(paths[name], as_version=4), time.perf_counter()
        if absent := absent_data(notebook, options.data):
            print(f"{name}: skipped, needs {', '.join(absent)} in the --data folder", flush=True)
            continue
        try:
            execute(notebook)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"{name}: FAILED\n{error}", flush=True)
            failed = True
            continue
        if options.write:
            remove_paths(notebook)
            nbformat.write(notebook, paths[name])
        print(f"{name}: ran in {time.perf_counter() - start:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
