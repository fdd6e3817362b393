"""Run the examples of the manual and of the docstrings: python docs/run.py [PAGE ...].

Each page runs in order, in a process and a scratch folder of its own. The docstrings' examples
run after those of api.md, whose names they use.
"""

import argparse
import doctest
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DOCSTRINGS = "import runpy\nrunpy.run_path({!r})['run_docstrings'](globals())"


class _WhereShown(doctest.OutputChecker):
    """An example need not print its table, but what it does print must be right."""

    def check_output(self, want: str, got: str, optionflags: int) -> bool:
        return not want or super().check_output(want, got, optionflags)


def run_docstrings(names: dict) -> None:
    runner = doctest.DocTestRunner(_WhereShown())
    for path in sorted(ROOT.glob("pymc_slm/**/*.py")):
        if ">>>" not in path.read_text("utf-8"):
            continue
        parts = path.relative_to(ROOT).with_suffix("").parts
        module = import_module(".".join(parts).removesuffix(".__init__"))
        for test in doctest.DocTestFinder().find(module, extraglobs=names):
            assert not any(doctest.SKIP in example.options for example in test.examples), test.name
            runner.run(test, out=sys.stderr.write)
    sys.exit(runner.failures > 0)


def runs(page: Path) -> bool:
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    if not blocks:
        return True
    if page.name == "api.md":
        blocks.append(DOCSTRINGS.format(__file__))
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "page.py")
        script.write_text("\n".join(blocks), "utf-8")
        finished = subprocess.run(
            [sys.executable, script],
            cwd=folder,
            env=os.environ | {"MPLBACKEND": "Agg", "OPENBLAS_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
        )
    print(f"{page.name}: {finished.stderr if finished.returncode else 'ok'}", flush=True)
    return finished.returncode == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path)
    pages = parser.parse_args().pages
    with ThreadPoolExecutor(2) as pool:
        outcomes = list(pool.map(runs, pages or [ROOT / "README.md", *ROOT.glob("docs/*.md")]))
    sys.exit(not all(outcomes))
