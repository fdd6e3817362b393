"""The kernels' cache, in new processes."""

import os

import scipy.linalg  # noqa: F401

from tests.linalg.test_startup import run

ONE_KERNEL = """
import numpy as np
from pymc_slm.linalg.ordering import group_by
assert group_by(np.array([1, 0, 1], np.int32), 2)[1].tolist() == [1, 0, 2]
"""


def test_compiling_is_announced_only_when_it_happens(pytestconfig, tmp_path):
    said = [run(ONE_KERNEL, pytestconfig.rootpath, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert [text.count("compiling") for text in said] == [1, 0]


def test_a_damaged_cache_is_mended(pytestconfig, tmp_path):
    def compiles():
        return "compiling" in run(ONE_KERNEL, pytestconfig.rootpath, NUMBA_CACHE_DIR=str(tmp_path))

    compiles()
    for pattern, size in [("*.nbi", 0), ("*.nbc", 100)]:
        for path in tmp_path.rglob(pattern):
            os.truncate(path, size)
        assert compiles()
    assert not compiles()


def test_kernels_work_without_a_cache_folder(pytestconfig, tmp_path):
    (tmp_path / "file").touch()
    nowhere = {
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    assert "compiling" in run(ONE_KERNEL, pytestconfig.rootpath, **nowhere)
