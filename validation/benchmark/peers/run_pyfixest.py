"""pyfixest's least squares with two crossed factors."""

import sys

import pandas as pd
import pyfixest

from validation.benchmark.timing import announce, best_time

table = pd.read_csv(f"{sys.argv[1]}/table.csv")
seconds, found = best_time(lambda: pyfixest.feols("y ~ a + b | g + h", table, vcov="iid").tidy())
estimates = {f"beta[{name}]": value for name, value in found["Estimate"].items()}
announce({"seconds": seconds, "version": pyfixest.__version__, "mean": estimates})
