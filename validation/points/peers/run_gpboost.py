"""Maximum likelihood with Vecchia's approximation: python run_gpboost.py FOLDER NEIGHBOURS."""

import sys
import time

import gpboost
import numpy as np
import pandas as pd

folder, neighbours = sys.argv[1], int(sys.argv[2])
train, test = (pd.read_csv(f"{folder}/{name}.csv").assign(one=1.0) for name in ("train", "test"))
wall, cpu = time.perf_counter(), time.process_time()
# Smoothness 1.5 is the nearest to 1 that has a closed form, and so is the quicker for it.
model = gpboost.GPModel(
    gp_coords=train[["x", "y"]],
    cov_function="matern",
    cov_fct_shape=1.5,
    gp_approx="vecchia",
    num_neighbors=neighbours,
)
model.fit(y=train["value"], X=train[["one", "z"]])
wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
print(f"GPBoost {gpboost.__version__}, {neighbours} neighbours; {wall:.1f}; {cpu:.1f}")
predicted = model.predict(gp_coords_pred=test[["x", "y"]], X_pred=test[["one", "z"]])
np.savetxt(f"{folder}/predicted.txt", predicted["mu"])
