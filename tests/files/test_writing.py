"""Every write succeeds whole, or raises and leaves things as they were."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import pymc_slm as slm
from pymc_slm.files.writing import write_files
from pymc_slm.output.command.main import main
from tests.classical.desk import section

# In a process of its own, whose limit on a file's size stands for a full disk.
FULL_DISK = """
import resource
import pymc_slm as slm
from pymc_slm.output.command.main import main

result, W = slm.load("out/result.nc"), slm.read_weights("map.gal")
table = slm.regression_table({"a": result})
resource.setrlimit(resource.RLIMIT_FSIZE, (200, resource.RLIM_INFINITY))
for write in (
    lambda: slm.save(result, "out/result.nc"),
    lambda: table.to_latex("out/table.tex"),
    lambda: table.to_excel("out/table.xlsx"),
    lambda: W.write("map.gal"),
):
    try:
        write()
    except OSError as error:
        print("refused", error.filename)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
assert main("fit t.csv map.gal y~x --kind=sem --method=ml --out=out".split()) == 1
assert main("fit t.csv map.gal y~x --kind=sem --method=ml --out=new/out".split()) == 1
assert len(slm.summary(result))
"""


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder, (data, W) = tmp_path_factory.mktemp("first"), section(40)
    data.to_csv(folder / "t.csv")
    W.write(folder / "map.gal")
    files = [str(folder / name) for name in ("t.csv", "map.gal")]
    assert main(["fit", *files, "y ~ x", "--method=ml", f"--out={folder / 'out'}"]) == 0
    return folder


@pytest.fixture
def before(first, monkeypatch):
    monkeypatch.chdir(first)
    return contents()


def test_a_full_disk(before):
    pytest.importorskip("resource")
    run = subprocess.run([sys.executable, "-B", "-c", FULL_DISK], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("refused") == 4 and ".part" not in run.stdout + run.stderr
    assert contents() == before


def test_ctrl_c_that_a_finaliser_would_swallow(before, monkeypatch, request):
    # A job in the background starts with the signal ignored.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))

    class Finalised:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def to_netcdf(*arguments, write=xr.DataTree.to_netcdf, **options):
        Finalised()
        return write(*arguments, **options)

    monkeypatch.setattr(xr.DataTree, "to_netcdf", to_netcdf)
    with pytest.raises(KeyboardInterrupt):
        slm.save(slm.load("out/result.nc"), "out/other.nc")
    assert (
        main(["fit", "t.csv", "map.gal", "y ~ x", "--kind=sem", "--method=ml", "--out=out"]) == 130
    )
    assert contents() == before


def test_a_file_that_cannot_be_replaced_brings_back_the_others(before, monkeypatch):
    def replace(source, target, move=Path.replace):
        if source.name == "table.xlsx":  # as on Windows, while a spreadsheet has it open
            raise PermissionError
        return move(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    changes = {"table.tex": b"new", "impacts.png": None, "new.txt": b"new", "table.xlsx": b"new"}
    with pytest.raises(PermissionError):
        write_files({Path("out", name): content for name, content in changes.items()})
    assert contents() == before
