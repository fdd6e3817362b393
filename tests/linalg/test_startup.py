import os
import subprocess
import sys

import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_slm.linalg import single_threaded_blas

SMALL_CURVES = """
import sys
from pymc_slm.linalg import LogDet
from tests.linalg.graphs import delaunay, knn
for W in delaunay(600), knn(600):
    curve = LogDet(W)
    curve(0.1), curve.slope(0.1), curve.total(0.1), curve.rough(0.1), curve.bounds
assert "numba" not in sys.modules
"""


def run(code, root, **environment):
    command, environment = [sys.executable, "-c", code], os.environ | environment
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_small_curves_do_not_import_numba(pytestconfig):
    run(SMALL_CURVES, pytestconfig.rootpath)


def test_the_last_to_leave_restores_blas_threads():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        before, first, second = threads(), single_threaded_blas(), single_threaded_blas()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert 1 in threads()
        second.__exit__(None, None, None)
        assert threads() == before
