import json
import os
from pathlib import Path

import pandas as pd
import pytest

from manual.notebooks import run
from notebooks import methadone_data

FOLDER = Path(__file__).parents[1] / "notebooks"
DATA = Path(__file__).parents[2] / "shared" / "data"
SOURCES = Path(os.environ.get("LSM_CTN0094", DATA / "ctn0094"))
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))


@pytest.mark.notebook
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs(path, monkeypatch):
    if "methadone" in path.name and not SOURCES.is_dir():
        pytest.skip("set LSM_CTN0094 to the folder of the source files")
    monkeypatch.setenv("LSM_CTN0094", str(SOURCES.resolve()))
    saved = json.loads(path.read_text())["cells"]
    shown = [[bool(cell.get("outputs")) for cell in each] for each in (run(path).cells, saved)]
    assert shown[0] == shown[1]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_saved_as_it_ran(path):
    code = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert sum(bool(cell["outputs"]) for cell in code) > len(code) / 2


@pytest.mark.skipif(not DATA.is_dir(), reason="the real data are not here")
def test_the_methadone_table_is_rebuilt_from_its_sources(monkeypatch):
    monkeypatch.setattr(methadone_data, "ADDRESS", (DATA / "ctn0094").resolve().as_uri())
    built = methadone_data.visits_table()
    assert built.to_csv() == pd.read_csv(DATA / "ctn0027_methadone.csv")[list(built)].to_csv()


def test_a_source_file_that_differs_is_refused(tmp_path):
    (tmp_path / "uds.rda").write_bytes(b"other")
    with pytest.raises(ValueError, match="checksum"):
        methadone_data.source_table("uds", tmp_path)
