"""A cheap run for the tests to kill: it writes a folder of results, and imports no JAX."""

import json
import os
import signal
import sys
from hashlib import sha256
from pathlib import Path

from lsm.storage import folders
from lsm.storage.files import write_file

# The events of `sys.addaudithook` at which a file system can change.
STEPS = {"open", "os.mkdir", "os.rename", "os.link", "os.symlink", "os.remove", "os.rmdir"}


def run_files(run, extra):
    """Every file names its run, and each run has a table that the other lacks."""
    names = "beliefs.csv", "report.html", f"{extra}.csv"
    files = {name: f"{name} of {run}".encode() for name in names}
    sums = {name: sha256(content).hexdigest() for name, content in files.items()}
    about = {"patients": 1, "visits": 2, "states": 3, "sha256": sums}
    return {"result.lsm": run.encode(), **files, "summary.json": json.dumps(about).encode()}


OLD, NEW = run_files("old", "survival"), run_files("new", "posterior")


def replace(folder, files):
    with folders.exclusive(folder):
        stale = (OLD | NEW).keys() - files.keys()
        folders.replace_together(folder, files, sorted(stale))


def kill_at(step):
    steps = iter(range(step))

    def hook(event, _):
        if event in STEPS and next(steps, None) is None:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))

    sys.addaudithook(hook)


def wait_at_rename(event, _):
    if event == "os.rename":
        print("written", flush=True)
        sys.stdin.readline()


def killed(action, step):
    """Whether a child process was killed at that step of the action, before it could finish."""
    if not (child := os.fork()):
        kill_at(step)
        action()
        os._exit(0)
    return os.WIFSIGNALED(os.waitpid(child, 0)[1])


def kill_everywhere(base, links):
    """Leaves a folder for each step of a replacement, and for each step of two recoveries."""
    folders._LINKS = links

    def after_kills(name, *steps):
        replace(folder := base / name, OLD)
        (folder / "notes.txt").write_text("mine")
        actions = (lambda: replace(folder, NEW)), folders.exclusive(folder).__enter__
        return all(map(killed, actions, steps))

    step, committed = 0, []
    while after_kills(f"write-{step:03}", step):
        work = base / f"write-{step:03}" / folders._WORK
        committed += [step] * (folders._kept_and_dropped(work)[0] == "new")
        step += 1
    for name, first in {"undo": committed[0] - 3, "finish": committed[0]}.items():
        step = 0
        while after_kills(f"{name}-{step:03}", first, step):
            step += 1


if __name__ == "__main__":
    task, path, argument = sys.argv[1], Path(sys.argv[2]), sys.argv[3]
    folders._LINKS = folders._LINKS and argument != "no links"
    os.fsync = int  # It is slow, and only a power cut would miss it.
    if task == "kill":
        kill_everywhere(path, folders._LINKS)
    elif task == "race":
        print("ready", flush=True)
        sys.stdin.readline()
        for _ in range(30):
            replace(path, {"old": OLD, "new": NEW}[argument])
    else:
        sys.addaudithook(wait_at_rename)
        write_file(path, argument.encode())
