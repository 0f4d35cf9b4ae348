import json
import shutil
from pathlib import Path

import pytest

import lsm
from lsm.report.folder import write_folder
from lsm.report.ownership import check_folder, is_ours
from lsm.report.page import Extras

POSTERIOR = "parameter,of,by,state,to,mean,sd,median,lower,upper,r_hat,ess\n"


@pytest.fixture(scope="module")
def written(fitted, tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    write_folder(folder, fitted, Extras(individuals=False))
    return folder


@pytest.fixture(params=["with checksums", "without"])
def folder(request, written, tmp_path):
    shutil.copytree(written, tmp_path / "out")
    if request.param == "without":
        change_summary(tmp_path / "out", lambda about: about.pop("sha256"))
    return tmp_path / "out"


def change_summary(folder, change):
    about = json.loads(Path(folder, "summary.json").read_text())
    change(about)
    Path(folder, "summary.json").write_text(json.dumps(about, indent=2))


@pytest.mark.parametrize(
    ("name", "kept"), [("result.lsm", 500), ("result.lsm", 3), ("summary.json", 90)]
)
def test_our_damaged_file_is_still_ours(folder, name, kept):
    (folder / name).write_bytes((folder / name).read_bytes()[:kept])
    check_folder(folder)
    assert all(map(is_ours, folder.iterdir()))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("posterior.csv", POSTERIOR),
        ("simulated_visits.csv", "patient,time,treatment,x1,x2,x3\n"),
        *((name, "mine") for name in ("beliefs.csv", "parameters.csv", "report.html")),
        ("summary.json", "{}"),
    ],
)
def test_a_users_file_among_ours_is_theirs(folder, name, text):
    (folder / name).write_text(text)
    with pytest.raises(lsm.InputError, match=f"{name} exists"):
        check_folder(folder, {name: b"new"})


def test_an_edit_makes_a_file_the_users(written, tmp_path):
    shutil.copytree(written, tmp_path / "out")
    with (tmp_path / "out/beliefs.csv").open("a") as file:
        file.write("checked by me\n")
    assert not is_ours(tmp_path / "out/beliefs.csv")


def test_only_an_earlier_runs_posterior_is_removed(folder, fitted):
    (folder / "posterior.csv").write_text(POSTERIOR)
    change_summary(folder, lambda about: about.update(posterior={}))
    ours = "sha256" not in (folder / "summary.json").read_text()
    write_folder(folder, fitted, Extras(individuals=False))
    assert (folder / "posterior.csv").exists() != ours
