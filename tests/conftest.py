import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

# The tests run in two processes, whose BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The collector would otherwise walk through every imported module, time after time."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def without_a_c_compiler():
    """PyTensor would spend a second or two compiling each constant that it folds."""
    import pytensor

    with pytensor.config.change_flags(cxx=""):
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of published data and reference results, which the project does not ship."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the published data in ../shared")
    return folder
