import json
import os
import shutil
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

from notebooks import methadone_data

FOLDER = Path(__file__).parents[1] / "notebooks"
DATA = Path(__file__).parents[2] / "shared" / "data"
SOURCES = Path(os.environ.get("LSM_CTN0094", DATA / "ctn0094"))
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))


@pytest.mark.notebook
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs(path, tmp_path, monkeypatch):
    if "methadone" in path.name and not SOURCES.is_dir():
        pytest.skip("set LSM_CTN0094 to the folder of the source files")
    monkeypatch.setenv("LSM_CTN0094", str(SOURCES.resolve()))
    shutil.copy(methadone_data.__file__, tmp_path)
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1800, resources={"metadata": {"path": tmp_path}}).execute()
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code) and any(cell.outputs for cell in code)


def test_no_notebook_keeps_its_outputs():
    cells = [cell for path in NOTEBOOKS for cell in json.loads(path.read_text())["cells"]]
    assert cells and not any(cell.get("outputs") for cell in cells)


@pytest.mark.skipif(not DATA.is_dir(), reason="the real data are not here")
def test_the_methadone_table_is_rebuilt_from_its_sources(monkeypatch):
    monkeypatch.setattr(methadone_data, "ADDRESS", (DATA / "ctn0094").resolve().as_uri())
    built = methadone_data.visits_table()
    assert built.to_csv() == pd.read_csv(DATA / "ctn0027_methadone.csv")[list(built)].to_csv()


def test_a_source_file_that_differs_is_refused(tmp_path):
    (tmp_path / "uds.rda").write_bytes(b"other")
    with pytest.raises(ValueError, match="checksum"):
        methadone_data.source_table("uds", tmp_path)
