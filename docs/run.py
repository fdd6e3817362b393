"""Run the Python blocks of the README and the manual: python docs/run.py [PAGE ...].

Each page runs in order, in a process and a scratch folder of its own.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def runs(page: Path) -> bool:
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    if not blocks:
        return True
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "page.py")
        script.write_text("\n".join(blocks), "utf-8")
        finished = subprocess.run(
            [sys.executable, script],
            cwd=folder,
            env=os.environ | {"MPLBACKEND": "Agg"},
            capture_output=True,
            text=True,
        )
    print(f"{page.name}: {finished.stderr if finished.returncode else 'ok'}", flush=True)
    return finished.returncode == 0


if __name__ == "__main__":
    pages = [Path(name) for name in sys.argv[1:]]
    outcomes = [
        runs(page) for page in pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    ]
    sys.exit(not all(outcomes))
