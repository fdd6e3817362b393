"""The runner reports what happened, and the saved notebooks are fit to publish."""

import re

import nbformat
import pytest

from notebooks.run import FOLDER, VARIABLE, main

SAVED = sorted(FOLDER.glob("*.ipynb"))


@pytest.fixture(autouse=True)
def no_data(monkeypatch):
    monkeypatch.setenv(VARIABLE, "")


def save(path, source, data=()):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    notebook.metadata["pymc_slm"] = {"data": list(data)}
    nbformat.write(notebook, path)


def outputs(path):
    return [out for cell in nbformat.read(path, 4).cells for out in cell.get("outputs", [])]


def test_absent_data_skip_a_notebook_and_are_named(tmp_path, capsys):
    save(tmp_path / "a.ipynb", "1 / 0", ["italy/italy.csv"])
    assert main([], tmp_path) == 0
    assert "a: skipped, needs italy/italy.csv" in capsys.readouterr().out


def test_a_failure_sets_the_exit_code_and_the_rest_still_run(tmp_path, capsys):
    save(tmp_path / "a.ipynb", "1 / 0")
    source = (
        f"import os, pathlib, warnings\nfolder = pathlib.Path(os.environ['{VARIABLE}'])\n"
        "warnings.warn((folder / 'note.txt').read_text())"
    )
    save(tmp_path / "b.ipynb", source, ["note.txt"])
    (tmp_path / "note.txt").write_text("two modes")
    assert main(["--data", str(tmp_path), "--write"], tmp_path) == 1
    assert "ZeroDivisionError" in capsys.readouterr().out
    assert outputs(tmp_path / "a.ipynb") == []
    assert [out.text for out in outputs(tmp_path / "b.ipynb")] == ["UserWarning: two modes\n"]


@pytest.mark.parametrize("argv", [["nowhere"], ["--data", "no/such/folder"]])
def test_a_mistyped_argument_is_not_a_skip(argv, tmp_path):
    with pytest.raises(SystemExit, match="2"):
        main(argv, tmp_path)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_saved_outputs_are_complete_small_and_free_of_paths(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert path.stat().st_size < 300_000
    texts = [out.get("text") or out.data["text/plain"] for out in outputs(path)]
    assert not re.findall(r"/\w+/[\w.]+/\S*|\.py:\d+|[A-Z]:\\", "\n".join(texts))
