"""A folder of results is replaced whole or not at all, and nobody's file is lost."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

import lsm
from lsm.storage import folders
from lsm.storage.files import write_file
from lsm.storage.result_folder import check_folder, replace_results
from tests.storage.writer import NEW, OLD, run_files

ROOT = Path(__file__).parents[2]
SAVED = ROOT / "tests/saved/version-1-plain.lsm"
MINE = {"notes.txt": b"mine"}
POSTERIOR = b"parameter,of,by,state,to,mean,sd,median,lower,upper,r_hat,ess\n"
BELIEFS = b"patient,time,belief_1\n"


@pytest.fixture
def writer():
    with ExitStack() as running:

        def start(*arguments):
            command = [sys.executable, "-m", "tests.storage.writer", *map(str, arguments)]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            return running.enter_context(subprocess.Popen(command, cwd=ROOT, **pipes))

        yield start


@pytest.fixture
def folder(tmp_path):
    replace_results(tmp_path / "out", OLD)
    (tmp_path / "out/notes.txt").write_text("mine")
    return tmp_path / "out"


def readable(folder):
    return {p.name: p.read_bytes() for p in folder.glob("[!.]*") if p.is_file()}


def everything(folder):
    assert not any(path.is_symlink() for path in folder.iterdir())
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def put(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks the runs that it kills")
@pytest.mark.parametrize("links", ["links", "no links"])
def test_a_kill_at_any_step_leaves_one_run(writer, tmp_path, monkeypatch, links):
    monkeypatch.setattr(os, "fsync", int)
    assert writer("kill", tmp_path / "runs", links).wait() == 0
    outcomes = {"write": [], "undo": [], "finish": []}
    for folder in sorted((tmp_path / "runs").iterdir()):
        seen = readable(folder)
        with folders.current(folder / "result.lsm") as source:
            run = source.read_text()
        whole = {"old": OLD, "new": NEW}[run] | MINE
        assert seen == whole if links == "links" else seen.items() <= whole.items(), folder
        check_folder(folder)
        assert everything(folder) == whole, folder
        replace_results(folder, third := run_files("third", "prevalence"))
        assert everything(folder) == third | MINE
        outcomes[folder.name.split("-")[0]].append(run)
    written = outcomes["write"]
    assert written == sorted(written, reverse=True) and min(map(written.count, set(written))) > 10
    assert (set(outcomes["undo"]), set(outcomes["finish"])) == ({"old"}, {"new"})


def test_two_runs_at_once_take_turns(writer, folder):
    runs = [writer("race", folder, run) for run in ("old", "new")]
    assert [run.stdout.readline().strip() for run in runs] == [b"ready"] * 2
    for run in runs:
        run.stdin.close()
    while any(run.poll() is None for run in runs):
        with folders.exclusive(folder):
            assert readable(folder) in (OLD | MINE, NEW | MINE)
    assert [run.returncode for run in runs] == [0, 0]
    assert everything(folder) in (OLD | MINE, NEW | MINE)


def test_a_killed_saves_copy_is_removed_and_a_live_ones_is_not(writer, folder):
    live, dead = (writer("save", folder / name, "patients") for name in ("live.lsm", "dead.lsm"))
    assert [run.stdout.readline().strip() for run in (live, dead)] == [b"written"] * 2
    dead.kill()
    dead.wait()
    assert len(list(folder.glob(".*.tmp"))) == 2
    write_file(folder / "other.lsm", b"")
    check_folder(folder)
    assert len(list(folder.glob(".*.tmp"))) == 1
    live.stdin.close()
    assert live.wait() == 0
    assert everything(folder) == OLD | MINE | {"live.lsm": b"patients", "other.lsm": b""}


@pytest.mark.parametrize("links", [False, folders._LINKS])
@pytest.mark.parametrize("name", OLD)
def test_a_file_that_is_open_changes_nothing(folder, monkeypatch, name, links):
    """Windows is imitated: there, an open file can be neither renamed nor replaced."""
    rename, marks = os.replace, {f"~${name}": b"me", f".~lock.{name}#": b"me"}

    def as_on_windows(source, target):
        if folder / name in (source, target):
            raise PermissionError(13, "The file is being used by another process")
        rename(source, target)

    put(folder, marks)
    monkeypatch.setattr(folders, "_LINKS", links)
    monkeypatch.setattr(folders, "_RETRIES", ())
    monkeypatch.setattr(os, "replace", as_on_windows)
    for attempt in (check_folder, replace_results):
        with pytest.raises(lsm.InputError, match=f"{name}. If it is open in a spreadsheet"):
            attempt(folder, NEW)
        assert everything(folder) == OLD | MINE | marks
    monkeypatch.setattr(os, "replace", rename)
    replace_results(folder, NEW)
    assert everything(folder) == NEW | MINE | marks


@pytest.mark.parametrize("missing", ["link", "symlink"])
def test_a_drive_without_links_serves(folder, monkeypatch, missing):
    def refuse(*_, **__):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, missing, refuse)
    replace_results(folder, NEW)
    assert everything(folder) == NEW | MINE


@pytest.mark.skipif(os.name != "posix", reason="makes a link")
def test_the_folder_itself_stays(folder, monkeypatch):
    before, link = folder.stat().st_ino, folder.with_name("link")
    link.symlink_to(folder)
    replace_results(link, NEW)
    assert link.is_symlink() and everything(folder) == NEW | MINE
    monkeypatch.chdir(folder)
    replace_results(Path("."), OLD)
    assert everything(Path(".")) == OLD | MINE and folder.stat().st_ino == before


def test_a_result_that_was_set_aside_still_loads(tmp_path):
    (aside := tmp_path / ".lsm-folder.tmp/old").mkdir(parents=True)
    put(aside, {"result.lsm": SAVED.read_bytes()})
    assert lsm.load(tmp_path).value == lsm.load(SAVED).value


@pytest.mark.parametrize("renamed", range(len(NEW)))
@pytest.mark.parametrize("earlier", [OLD, {}])
def test_a_folder_that_the_release_was_killed_in_is_accepted(tmp_path, earlier, renamed):
    killed = list((NEW | {"result.lsm": SAVED.read_bytes()}).items())
    copies = {f".{n:032x}.tmp": content for n, (_, content) in enumerate(killed[renamed:])}
    put(tmp_path, earlier | MINE | dict(killed[:renamed]) | copies)
    check_folder(tmp_path)
    assert replace_results(tmp_path, third := run_files("third", "prevalence")) == []
    assert everything(tmp_path) == third | MINE


def test_without_the_releases_copies_a_doubtful_file_is_kept(folder):
    put(folder, {"result.lsm": SAVED.read_bytes(), "beliefs.csv": BELIEFS})
    os.utime(folder / "summary.json", (0, 0))
    check_folder(folder)
    assert "kept as" in replace_results(folder, NEW)[0]
    assert everything(folder) == NEW | MINE | {"beliefs-kept-1.csv": BELIEFS}


@pytest.fixture(params=["with checksums", "without"])
def either(request, tmp_path):
    about = json.loads(OLD["summary.json"]) | {"posterior": {}}
    if request.param == "with checksums":
        put(tmp_path, OLD | {"summary.json": json.dumps(about).encode()})
    else:
        del about["sha256"]
        page = b'<!doctype html>\n<meta name="generator" content="lsm">'
        put(tmp_path, {"result.lsm": SAVED.read_bytes(), "beliefs.csv": BELIEFS})
        put(tmp_path, {"report.html": page, "summary.json": json.dumps(about).encode()})
    return tmp_path


@pytest.mark.parametrize("kept", [500, 3])
def test_our_damaged_result_is_still_ours(either, kept):
    put(either, {"result.lsm": SAVED.read_bytes()[:kept]})
    replace_results(either, NEW)
    assert everything(either) == NEW


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("simulated_visits.csv", b"patient,time,treatment,x1,x2,x3\n"),
        *((name, b"mine") for name in ("beliefs.csv", "parameters.csv", "report.html")),
        ("survival.csv", b"time,estimate,lower,upper\n"),
        ("summary.json", b"{}"),
    ],
)
def test_a_users_file_among_ours_is_theirs(either, name, text):
    put(either, {name: text})
    before = everything(either)
    with pytest.raises(lsm.InputError, match="exists and is not from an earlier run"):
        replace_results(either, NEW | {name: b"new"})
    assert everything(either) == before


def test_only_an_earlier_runs_posterior_is_removed(either):
    put(either, {"posterior.csv": POSTERIOR})
    listed = b"sha256" in (either / "summary.json").read_bytes()
    replace_results(either, OLD)
    assert (either / "posterior.csv").exists() == listed


def test_a_summary_that_was_cut_short_is_still_ours(tmp_path):
    put(tmp_path, {"summary.json": OLD["summary.json"][:60], "beliefs.csv": BELIEFS})
    replace_results(tmp_path, NEW)
    assert everything(tmp_path) == NEW


def test_an_edit_makes_a_file_the_users(folder):
    put(folder, {"beliefs.csv": BELIEFS + b"checked by me\n"})
    with pytest.raises(lsm.InputError, match="changed since"):
        check_folder(folder)
