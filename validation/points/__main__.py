"""Checks of Matérn fields and point patterns: python -m validation.points TASK [CASE ...].

dense    the default field against the dense Matérn model
nuts     INLA against long NUTS runs
pines    the Japanese pines against dense quadrature
speed    100,000 points, beside GPBoost and mgcv
yearly   cod with a field for each year, beside sdmTMB
delta    cod's presences and amounts, beside sdmTMB
million  time and memory of a million points and a million predictions

Each writes its table in points.md.
"""

import argparse
import tempfile
from pathlib import Path

from validation import data_sets
from validation.points import dense, nuts, pines, speed

TASKS = {
    "dense": dense.main,
    "nuts": nuts.main,
    "pines": pines.main,
    "speed": speed.race,
    "yearly": speed.yearly,
    "delta": speed.delta,
    "million": speed.million,
}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("task", choices=TASKS)
parser.add_argument("cases", nargs="*", help="by default all")
parser.add_argument("--data", type=data_sets, help="holds data/pcod")
parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir()), help="of NUTS runs")
parser.add_argument("--chains", type=int, default=4, help="of 1,000 draws each")
parser.add_argument("--rscript", default="Rscript")
arguments = parser.parse_args()
TASKS[arguments.task](arguments)
