"""Run the tests on the lowest versions that pyproject.toml allows, or on the newest to be had.

Needs Python and pip alone. Arguments that are not listed here go to pytest.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
# The tools in these are always the newest. Every other extra is a promise to users.
DEVELOPERS_EXTRAS = {"benchmarks", "dev", "docs", "test"}

Version = tuple[int, ...]


def run(*command: str | Path, given: str | None = None) -> str:
    """What the command prints. Its errors pass through, and its failure ends the check."""
    done = subprocess.run(command, cwd=ROOT, input=given, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(f"Failed: {' '.join(map(str, command))}")
    return done.stdout.strip()


def numbers(text: str) -> Version:
    return tuple(map(int, re.findall(r"\d+", text)))


def dotted(version: Version) -> str:
    return ".".join(map(str, version))


def lowest_pins() -> list[str]:
    """Each bound as an exact version.

    A resolver that merely prefers low versions steps over a bound that cannot be installed.
    """
    requirements = list(PROJECT["dependencies"])
    for extra, listed in PROJECT["optional-dependencies"].items():
        if extra not in DEVELOPERS_EXTRAS:
            requirements += listed
    pins = []
    for requirement in requirements:
        found = re.fullmatch(r"([\w.-]+)[^;]*?>=\s*([\w.]+)[^;]*(;.*)?", requirement)
        if not found:
            sys.exit(f"Give {requirement!r} a lower bound (>=) in pyproject.toml.")
        pins.append(f"{found[1]}=={found[2]}{found[3] or ''}")
    return pins


def install_uv(folder: Path) -> Path:
    run(sys.executable, "-m", "venv", folder)
    run(folder / "bin/python", "-m", "pip", "install", "--quiet", "uv")
    return folder / "bin/uv"


def find_pythons(uv: Path) -> tuple[dict[Version, str], Version]:
    """The final releases of CPython on this machine, and the newest one that uv knows of."""
    # The shims of pyenv hide each version that is not selected.
    folders = os.get_exec_path()
    if shutil.which("pyenv"):
        pyenv = Path(run("pyenv", "root"))
        folders = [each for each in folders if Path(each) != pyenv / "shims"]
        folders += map(str, pyenv.glob("versions/*/bin"))
    listing = subprocess.check_output(
        [uv, "python", "list", "--offline", "--output-format", "json"],
        env=os.environ | {"PATH": os.pathsep.join(folders)},
        stderr=subprocess.DEVNULL,  # A warning for each interpreter that it cannot use.
    )
    releases = [
        (numbers(each["version"]), each["path"])
        for each in json.loads(listing)
        if (each["implementation"], each["variant"]) == ("cpython", "default")
        and re.fullmatch(r"[\d.]+", each["version"])
    ]
    here = {version: path for version, path in releases if path}
    return {sys.version_info[:3]: sys.executable} | here, max(version for version, _ in releases)


def newest_jax(uv: Path, python: Version) -> str:
    options = ["--quiet", "--no-deps", "--no-header", "--no-annotate"]
    options += ["--python", sys.executable, "--python-version", dotted(python)]
    return run(uv, "pip", "compile", "-", *options, given="jax").removeprefix("jax==")


def prepare(uv: Path, which: str, venv: Path, chosen: str | None) -> tuple[str, list[str]]:
    """Make the environment. Returns what it holds, and where that falls short of `which`."""
    oldest = numbers(PROJECT["requires-python"])
    here, released = find_pythons(uv)
    pick = min if which == "lowest" else max
    chosen = chosen or here[pick(version for version in here if version >= oldest)]
    run(uv, "venv", "--quiet", "--clear", "--no-python-downloads", "--python", chosen, venv)

    extras = {"test"} | PROJECT["optional-dependencies"].keys() - DEVELOPERS_EXTRAS
    options = ["--quiet", "--python", str(venv), "--editable", f".[{','.join(sorted(extras))}]"]
    pins = lowest_pins() if which == "lowest" else []
    run(uv, "pip", "install", *options, *(pins or ["--upgrade"]))

    listed = json.loads(run(uv, "pip", "list", "--quiet", "--python", venv, "--format", "json"))
    print(", ".join(f"{each['name']} {each['version']}" for each in listed))
    jax = next(each["version"] for each in listed if each["name"] == "jax")
    python = run(venv / "bin/python", "--version").removeprefix("Python ")

    shortfalls = []
    if which == "lowest" and numbers(python)[:2] != oldest[:2]:
        shortfalls.append(f"NOT the lowest Python: this is {python}, not {dotted(oldest)}.")
    if which == "newest" and numbers(python)[:2] < released[:2]:
        shortfalls.append(
            f"NOT the newest Python: this is {python}, and {dotted(released)} is out. "
            "Install that, or name it with --python."
        )
    if which == "newest" and numbers(jax) < numbers(latest := newest_jax(uv, released)):
        shortfalls.append(
            f"NOT the newest JAX: this is {jax}, and {latest} is out. "
            "This Python or another dependency holds it back."
        )
    return f"Python {python} and JAX {jax}", shortfalls


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("which", choices=["lowest", "newest"])
    parser.add_argument("--short", action="store_true", help="only the tests marked smoke")
    parser.add_argument("--python", help="the interpreter, in place of the one found")
    parser.add_argument("--venv", type=Path, help="keep the environment here, replacing any other")
    options, for_pytest = parser.parse_known_args()
    kept = options.venv and options.venv.resolve()
    if kept and kept.exists() and not (kept / "pyvenv.cfg").exists():
        parser.error(f"{kept} exists, and is not a virtual environment")

    with tempfile.TemporaryDirectory() as work:
        venv = kept or Path(work, "venv")
        uv = install_uv(Path(work, "uv"))
        versions, shortfalls = prepare(uv, options.which, venv, options.python)
        print(f"Testing on {versions}.", *shortfalls, sep="\n", flush=True)

        whole = ["-m", "not slow and not notebook", "-n", "2", "--dist", "loadgroup"]
        selection = ["-m", "smoke"] if options.short else whole
        if options.which == "lowest":
            # Old libraries call what their own new dependencies deprecate. Users never see that.
            selection += ["-W", "ignore::DeprecationWarning"]
        code = subprocess.call(
            [venv / "bin/python", "-m", "pytest", *selection, *for_pytest],
            cwd=ROOT,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        )
    print(f"{'FAILED' if code else 'Passed'} on {versions}.", *shortfalls, sep="\n")
    return code


if __name__ == "__main__":
    sys.exit(main())
